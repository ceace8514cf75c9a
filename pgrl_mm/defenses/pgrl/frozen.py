"""PGRL's variant for frozen features. They never change, so each part speaks once, and nothing needs unlearning.

FDE: training would stretch the direction of a trigger until the poison lay apart. In frozen features, content drowns
it. A trigger is a direction in which the other classes hardly vary, so whitening by those classes stretches it too.

LCV: a ridge score is the product with a class's whitened mean, so that mean is the prototype. A projection head would
learn a trigger from the little poison that agrees by chance, and then accept the rest. A penalised ridge does not.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy.linalg import solve_triangular

from ...networks.network import Network
from ...training.plain import train_ordinarily
from ...training.ridge import Ridge, one_hot
from ...training.trainer import Trainer
from ..base import Defended, Verdicts
from ..principal import principal_points
from ..texture import textures
from .algorithm import DISAGREES, FAR, nearest_density, signed_weights
from .features import class_parts, reduce_with_umap
from .lcv import label_deficit
from .settings import PgrlSettings
from .sinkhorn import log_assignment

SETTINGS_OF_FROZEN = (
    *("transport", "epsilon", "sinkhorn_iterations", "marginals", "tolerance"),
    *("umap_dimensions", "umap_epochs", "share_above", "first_maps", "trusted_rank"),
)
_OTHERS = 4000  # samples that stand for the other classes
_RIDGE = 0.5  # of the mean variance
_ROUNDS = 5
_WEIGHT_OF_BACKING = 3


def fit_frozen(settings: PgrlSettings, trainer: Trainer) -> Defended:
    """Fit the head to the samples that both parts accept, and return it with the others as suspects."""
    pool, network = trainer.pool, trainer.network("main")
    spaces = _spaces(trainer, network, settings.first_maps and settings.estimates_distance)
    verdicts = trainer.cluster.from_leader(partial(judge, spaces, pool.y, pool.untrusted_count, settings, trainer.seed))
    train_ordinarily(trainer, "train", network, np.r_[np.flatnonzero(~verdicts.suspect), pool.trusted])
    return Defended(network, verdicts)


def judge(spaces: Sequence[np.ndarray], labels: np.ndarray, count: int, settings: PgrlSettings, seed: int) -> Verdicts:
    """Judge the first `count` samples by the trusted ones that follow. The first space is the network's."""
    weights, deficit = np.ones(count), -np.ones(count)
    if settings.estimates_distance:
        density = np.zeros(count)
        for part, trusted in class_parts(labels, count, seed):
            features = stretched(spaces, labels, part, trusted)
            points = reduce_with_umap(features, settings.umap_dimensions, settings.umap_epochs, seed)
            density[part] = nearest_density(points[: len(part)], points[len(part) :], settings.trusted_rank)
        weights = signed_weights(density, settings.share_above)
    if settings.verifies_labels:
        deficit = verify_labels(spaces[0], labels, weights > 0, settings)
    # Poison with true labels passes LCV, so FDE's word must count by itself.
    disagrees, far = deficit > 0, weights <= 0
    reason = np.select([disagrees & far, far], [f"{DISAGREES}; {FAR}", FAR], DISAGREES)
    return Verdicts(disagrees | far, (1 + np.maximum(deficit, -weights).clip(-1, 1)) / 2, reason)


def _spaces(trainer: Trainer, network: Network, texture_too: bool) -> list[np.ndarray]:
    """One row for each sample of the pool. Texture stands in for the first maps, which are not stored."""
    pool = trainer.pool
    spaces = [principal_points(partial(trainer.features, network), len(pool.y))]
    if texture_too:
        texture = trainer.measure(pool.everything, lambda batch: textures(pool.modality.searched(batch.view("plain"))))
        spaces.append(texture / (texture.std(axis=0) + 1e-6))
    return spaces


def stretched(spaces: Sequence[np.ndarray], labels: np.ndarray, part: np.ndarray, trusted: np.ndarray) -> np.ndarray:
    """The rows `part` and then `trusted`, which are of one class, with all spaces side by side at equal weight.

    They keep their length: on a sphere, a tight cluster of poison would be the nearest neighbour of benign samples.
    """
    others = np.flatnonzero(labels != labels[part[0]])
    others, found = others[:: -(-len(others) // _OTHERS)], []
    for space in spaces:
        scatter = np.atleast_2d(np.cov(space[others].T, ddof=0))
        scatter[np.diag_indices_from(scatter)] += _RIDGE * scatter.diagonal().mean() + 1e-6
        white = solve_triangular(np.linalg.cholesky(scatter), space[np.r_[part, trusted]].T, lower=True).T
        white -= white[len(part) :].mean(axis=0)
        # The scale is that of benign samples, even if most of the class is poison.
        found.append(white / (np.quantile(np.linalg.norm(white[: len(part)], axis=1), 0.25) + 1e-6))
    return np.hstack(found).astype(np.float32)


def verify_labels(points: np.ndarray, labels: np.ndarray, may_teach: np.ndarray, settings: PgrlSettings) -> np.ndarray:
    """Positive for each untrusted sample whose label is rejected. The trusted samples come last.

    The prototypes are those of the trusted samples at first, and then of all that agree. That rejects hard samples
    as well as poison, so a label may trail by the tolerance in the end. A hard sample is alone, whereas poison backs
    itself up: what a label gains once the rejected samples teach too counts against it.
    """
    rows, targets = np.arange(len(may_teach)), one_hot(labels, labels.max() + 1)
    agrees = np.zeros(len(rows), bool)
    for _ in range(_ROUNDS):
        teachers = np.r_[rows[agrees & may_teach], len(rows) : len(labels)]
        fit = Ridge(points[teachers]).fit(targets[teachers])
        kernel, bias = fit.linear()
        scores = points @ kernel + bias
        log_q = log_assignment(scores[rows], settings.epsilon, settings.iterations, settings.shares(labels))
        deficit = settings.epsilon * label_deficit(log_q, labels[rows])
        agrees = deficit <= 0
    scores[teachers] = fit.left_out(np.arange(len(teachers)))
    backing = Ridge(points).fit(targets, fit.penalty).left_out(rows) - scores[rows]
    return deficit + _WEIGHT_OF_BACKING * backing[rows, labels[rows]] - settings.tolerance
