"""PGRL as published, with the details from its authors' code."""

from typing import ClassVar, Literal

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ...data.splits import per_class
from ...networks.network import Network
from ...options import Count, Positive, Share, Whole
from ...training.optimizers import constant, cosine
from ...training.pool import Batch
from ...training.trainer import Epoch, Trainer
from ..base import Defended, Defense, Verdicts
from .fde import class_densities, signed_weights
from .lcv import label_deficit, prototypes
from .sinkhorn import log_assignment


class Pgrl(Defense):
    verifies_labels: ClassVar[bool] = True
    estimates_distance: ClassVar[bool] = True

    warmup_steps: Whole = 100
    weak_views: Count = 2
    strong_views: Whole = 0
    trusted_per_step: Count = 50
    logit_scale: Positive = 8.0
    label_smoothing: Share = 0.1
    transport: bool = True
    epsilon: Positive = 0.05
    sinkhorn_iterations: Count = 3
    marginals: Literal["uniform", "observed"] = "uniform"
    fde_period: Count | None = None  # a tenth of the run, as published
    trusted_rank: Count = 2  # with 1, a single trusted sample that strays into the poison vouches for all of it
    share_above: Share = 0.9
    momentum: Share = 0.5
    umap_dimensions: Count = 10
    umap_epochs: Count = 100

    def fit(self, trainer: Trainer) -> Defended:
        pool, state = trainer.pool, trainer.state
        trainer.expect(trainer.epochs + 1)
        network = trainer.network("main", sphere_scale=self.logit_scale)
        self._warm_up(trainer, network)
        state.setdefault("weights", np.ones(pool.untrusted_count))
        optimizer = trainer.optimizer("train", network.parameters, curve=cosine)
        for epoch in trainer.stage("train", trainer.epochs):
            step = _Step(self, trainer, network, epoch)
            trainer.run(epoch, optimizer, pool.untrusted, step)
            state["deficit"] = step.deficits.result()[pool.untrusted]
            done, period = epoch.number + 1, self.fde_period or max(1, epoch.count // 10)
            # New weights after the last epoch would train nothing, and UMAP is slow.
            if self.estimates_distance and done % period == 0 and (done < epoch.count or epoch.count == 1):
                self._update_weights(trainer, network, step.features.result())
            epoch.log["negative_weights"] = int((state["weights"] < 0).sum())
            epoch.log["suspects"] = int(self._verdicts(trainer).suspect.sum())
        return Defended(network, self._verdicts(trainer))

    def _warm_up(self, trainer: Trainer, network: Network) -> None:
        rate = trainer.schedule.learning_rate / 2
        optimizer = trainer.optimizer("warm-up", network.parameters, curve=constant, learning_rate=rate)
        for epoch in trainer.stage("warm-up", min(self.warmup_steps, 1)):
            trainer.run(
                epoch,
                optimizer,
                trainer.pool.trusted,
                lambda batch: F.cross_entropy(network(batch.view()).logits, batch.y),
                steps=self.warmup_steps,
                batch_size=self.trusted_per_step,
            )

    def _update_weights(self, trainer: Trainer, network: Network, features: np.ndarray) -> None:
        pool = trainer.pool
        unseen = pool.trusted[~features[pool.trusted].any(axis=1)]
        if len(unseen):
            features[unseen] = trainer.features(network, unseen)
        density = trainer.cluster.from_leader(
            lambda: class_densities(
                features,
                pool.y,
                pool.untrusted_count,
                self.umap_dimensions,
                self.umap_epochs,
                trainer.seed,
                self.trusted_rank,
            )
        )
        fresh = signed_weights(density, self.share_above)
        trainer.state["weights"] = self.momentum * fresh + (1 - self.momentum) * trainer.state["weights"]

    def _verdicts(self, trainer: Trainer) -> Verdicts:
        deficit, weights = trainer.state["deficit"], trainer.state["weights"]
        if not self.verifies_labels:
            return Verdicts(weights < 0.5, (1 - weights) / 2, "far from the trusted samples")
        reason = np.where(weights < 0, "label disagrees; far from the trusted samples", "label disagrees")
        return Verdicts(deficit > 0, (1 + deficit) / 2, reason)


class LcvOnly(Pgrl):
    estimates_distance = False


class FdeOnly(Pgrl):
    verifies_labels = False


def signed_loss(logits: Tensor, labels: Tensor, weights: Tensor, smoothing: float = 0.0) -> Tensor:
    """Weighted cross-entropy, where a negative weight stops acting once the label is unlearned.

    Smoothing keeps learned labels short of certainty, where unlearning would have no gradient.
    """
    unlearned = (weights < 0) & (logits.argmax(dim=1) != labels)
    plain, smooth = (F.cross_entropy(logits, labels, reduction="none", label_smoothing=s) for s in (0.0, smoothing))
    return weights * ~unlearned * torch.where(weights < 0, plain, smooth)


class _Step:
    """The loss of one batch, which also records each sample's features and label deficit."""

    def __init__(self, defense: Pgrl, trainer: Trainer, network: Network, epoch: Epoch) -> None:
        self._defense, self._trainer, self._network, self._rng = defense, trainer, network, epoch.rng
        self.features, self.deficits = trainer.tally(), trainer.tally()
        pool = trainer.pool
        observed = np.bincount(pool.y, minlength=pool.classes)
        self._shares = observed if defense.marginals == "observed" else None

    def __call__(self, batch: Batch) -> Tensor:
        defense, pool = self._defense, self._trainer.pool
        each = max(1, defense.trusted_per_step // pool.classes)
        trusted = self._trainer.batch(pool.trusted[per_class(pool.y[pool.trusted], each, self._rng)])
        views = [batch.view("weak") for _ in range(defense.weak_views)]
        views += [batch.view("strong") for _ in range(defense.strong_views)]
        output = self._network(torch.cat([*views, trusted.view()]))
        cut = len(views) * len(batch)
        self.features.add(batch.rows, output.features[: len(batch)])
        self.features.add(trusted.rows, output.features[cut:])

        embedding = output.embedding.detach()
        scores = embedding[:cut] @ prototypes(embedding[cut:], trusted.y, pool.classes).T
        assignment = np.mean([self._assign(part) for part in scores.float().chunk(len(views))], axis=0)
        deficit = torch.from_numpy(label_deficit(assignment, pool.y[batch.rows])).float().to(scores.device)
        self.deficits.add(batch.rows, deficit)

        accepted = (deficit <= 0) | (not defense.verifies_labels)
        weights = (batch.pick(self._trainer.state["weights"]) * accepted).repeat(len(views))
        losses = signed_loss(output.logits[:cut], batch.y.repeat(len(views)), weights, defense.label_smoothing)
        mean_over_accepted = losses.sum() / (len(views) * accepted.sum().clamp(min=1))
        return mean_over_accepted + F.cross_entropy(
            output.logits[cut:], trusted.y, label_smoothing=defense.label_smoothing
        )

    def _assign(self, scores: Tensor) -> np.ndarray:
        iterations = self._defense.sinkhorn_iterations if self._defense.transport else 0
        return np.exp(log_assignment(scores.cpu().numpy(), self._defense.epsilon, iterations, self._shares))
