"""LCV's assignment of samples to prototypes, for batches that may be small or shared among processes."""

import numpy as np
from scipy.special import logsumexp
from torch import Tensor

from ...training.trainer import Trainer
from .lcv import class_means, prototypes
from .settings import PgrlSettings
from .sinkhorn import streamed_log_assignment

# With many classes a step holds fewer trusted samples of each, and a prototype then draws on earlier steps.
_SAMPLES_PER_PROTOTYPE = 5


class Assigner:
    """What it remembers lives in the trainer's state and is the same on every rank, so a run resumes exactly."""

    def __init__(self, settings: PgrlSettings, trainer: Trainer) -> None:
        self._settings, self._trainer = settings, trainer
        pool = trainer.pool
        observed = np.bincount(pool.y, minlength=pool.classes)
        self._shares = observed if settings.marginals == "observed" else np.ones(pool.classes)
        self._decay = _decay(trainer.batch_size, settings.transport_per_class * pool.classes)

    def __call__(self, embeddings: Tensor, trusted: Tensor, trusted_labels: Tensor) -> np.ndarray:
        """Q, averaged over the views. `embeddings` has the axes view, sample and dimension."""
        settings = self._settings
        scores = _array(embeddings) @ self._prototypes(trusted, trusted_labels).T
        shape = (settings.sinkhorn_iterations if settings.transport else 0, len(scores), len(self._shares))
        masses = self._trainer.state.setdefault("column_masses", np.full(shape, -np.inf))
        log_q = streamed_log_assignment(scores, settings.epsilon, masses, self._decay, self._shares, self._over_ranks)
        return np.exp(log_q).mean(axis=0)

    def _prototypes(self, trusted: Tensor, labels: Tensor) -> np.ndarray:
        pool, state, cluster = self._trainer.pool, self._trainer.state, self._trainer.cluster
        if not self._settings.unit_prototypes:
            return cluster.total(_array(class_means(trusted.detach(), labels, pool.classes))) / cluster.size
        fresh = cluster.total(_array(prototypes(trusted.detach(), labels, pool.classes)))
        decay = _decay(len(labels), min(len(pool.trusted), _SAMPLES_PER_PROTOTYPE * pool.classes))
        sums = state["prototype_sums"] = fresh + decay * state.get("prototype_sums", 0.0)
        return sums / np.maximum(np.linalg.norm(sums, axis=1, keepdims=True), 1e-12)

    def _over_ranks(self, log_mass: np.ndarray) -> np.ndarray:
        cluster = self._trainer.cluster
        if cluster.size == 1:
            return log_mass
        # A sum of rows that are zero elsewhere gathers the logarithms, which may be too large to exponentiate.
        by_rank = np.zeros((cluster.size, *log_mass.shape))
        by_rank[cluster.rank] = log_mass
        return logsumexp(cluster.total(by_rank), axis=0)


def _decay(per_step: int, wanted: int) -> float:
    """The fading at which a running sum holds `wanted` samples."""
    return 1 - per_step / max(wanted, per_step)


def _array(values: Tensor) -> np.ndarray:
    return values.detach().float().cpu().numpy()
