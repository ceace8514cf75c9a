"""PGRL's variant for frozen features. They never change, so each part speaks once, and nothing needs unlearning.

In each class, LCV proposes the samples whose label it rejects, and FDE the clusters that hold no trusted sample.
A little poison that stayed would still teach the trigger, so each proposal is completed with the samples like it.
Most such groups are natural, so one is left out only if it also shows the signs of poison.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from scipy.cluster.hierarchy import linkage
from scipy.linalg import solve_triangular
from scipy.special import expit

from ...networks.network import Network
from ...training.plain import train_ordinarily
from ...training.ridge import Fit, Ridge, one_hot
from ...training.trainer import Trainer
from ..base import Defended, Verdicts
from ..principal import principal_points
from ..texture import textures
from .algorithm import DISAGREES, FAR
from .features import class_parts, reduce_with_umap
from .lcv import label_deficit
from .settings import PgrlSettings
from .sinkhorn import log_assignment

SETTINGS_OF_FROZEN = (
    *("transport", "epsilon", "sinkhorn_iterations", "marginals", "tolerance"),
    *("umap_dimensions", "umap_epochs", "trusted_rank", "least_odds"),
)
_OTHERS = 4000  # samples that stand for the other classes
_RIDGE = 0.5  # of the mean variance
_ROUNDS = 5
_WEIGHT_OF_BACKING = 3
_SMALLEST_GROUP = 3
_COMPARED = 200  # members by which a group's spread is measured


class Signs(NamedTuple):
    """What tells a group of poison from a natural one."""

    contradicted: float  # the share of its labels that a head without it gets wrong
    spread: float  # the log of its members' distances, over those of a random draw: poison is made of unrelated samples
    texture: float  # the log of its offset in texture, which the other classes hardly vary in
    separation: float  # from 0 to 1: how well its members can be told from the rest of the class
    untrusted: float  # the share of its class that it is, if ten trusted samples missed it; less with fewer


WEIGHTS, INTERCEPT = Signs(3.9, 1.4, 1.3, 4.1, 5.6), -8.0  # of the log-odds; benchmarks/fit/frozen_pgrl.py fits them


class Group(NamedTuple):
    rows: np.ndarray
    signs: Signs


def fit_frozen(settings: PgrlSettings, trainer: Trainer) -> Defended:
    """Fit the head without the groups that look like poison, and return it with those as suspects."""
    pool, network = trainer.pool, trainer.network("main")
    spaces, count = _spaces(trainer, network), pool.untrusted_count
    groups = trainer.cluster.from_leader(lambda: list(find_groups(spaces, pool.y, count, settings, trainer.seed)))
    verdicts = judge(groups, count, settings.least_odds)
    train_ordinarily(trainer, "train", network, np.r_[np.flatnonzero(~verdicts.suspect), pool.trusted])
    return Defended(network, verdicts)


def judge(groups: Sequence[Group], count: int, least_odds: float) -> Verdicts:
    """Give each of `count` untrusted samples the log-odds of its likeliest group, and suspect those above a bar."""
    odds, disagrees = np.full(count, -np.inf), np.zeros(count, bool)
    for rows, signs in sorted(groups, key=lambda group: np.dot(WEIGHTS, group.signs)):
        odds[rows], disagrees[rows] = np.dot(WEIGHTS, signs) + INTERCEPT, signs.contradicted > 0.5
    return Verdicts(odds > least_odds, expit(odds), np.where(disagrees, f"{DISAGREES}; {FAR}", FAR))


def find_groups(
    spaces: Sequence[np.ndarray], labels: np.ndarray, count: int, settings: PgrlSettings, seed: int
) -> Iterator[Group]:
    """Yield the completed proposals among the first `count` samples. The trusted samples follow those.

    `spaces` are the network's features and the texture.
    """
    points, rng, rank = spaces[0], np.random.default_rng(seed), settings.trusted_rank or 1
    head = Ridge(points).fit(one_hot(labels, labels.max() + 1))
    rejected = np.zeros(len(labels), bool)
    if settings.verifies_labels:
        rejected[:count] = verify_labels(points, labels, count, settings) > 0
    for part, trusted in class_parts(labels, count, seed):
        rows, white = np.r_[part, trusted], stretched(spaces, labels, part, trusted)
        proposals = [rejected[rows]]
        if settings.estimates_distance:
            reduced = reduce_with_umap(white, settings.umap_dimensions, settings.umap_epochs, seed)
            proposals += untrusted_clusters(reduced, len(part), rank)
        for members, separation in completed(white, np.transpose(proposals), len(part), rank):
            group, rest = rows[members], rows[~members]
            offset = (white[members].mean(axis=0) - white[len(part) :].mean(axis=0))[points.shape[1] :]
            size = min(len(group), len(rest), _COMPARED)
            within, at_random = (_nearest(points[rng.choice(some, size, replace=False)]) for some in (group, rest))
            signs = Signs(
                contradicted=_contradicted(head, group, labels[group]),
                spread=np.log(np.clip(within / at_random, 0.05, 20)),
                texture=np.log(max(float(np.linalg.norm(offset)), 0.05)),
                separation=separation,
                untrusted=len(group) / len(part) * min(len(trusted) / 10, 1),
            )
            yield Group(group, signs)


def untrusted_clusters(points: np.ndarray, count: int, rank: int) -> list[np.ndarray]:
    """FDE: masks of the largest clusters with fewer than `rank` trusted points. Those follow the first `count`."""
    clusters, found = {row: np.array([row]) for row in range(len(points))}, []
    for number, (first, second, *_) in enumerate(linkage(points, "average").astype(int), len(points)):
        parts = clusters.pop(first), clusters.pop(second)
        clusters[number] = np.concatenate(parts)
        if (clusters[number] >= count).sum() >= rank:
            found += [part for part in parts if (part >= count).sum() < rank and len(part) > _SMALLEST_GROUP]
    return [np.isin(np.arange(len(points)), part) for part in found]


def completed(points: np.ndarray, masks: np.ndarray, count: int, rank: int) -> Iterator[tuple[np.ndarray, float]]:
    """Grow or shrink each column of `masks` to the points that a ridge without them takes for members.

    Yields each distinct group that took in fewer than `rank` trusted points, and its separation from the rest.
    """
    ridge, rows = Ridge(points), np.arange(len(points))
    penalty = float(np.median(np.square(points - ridge.centre).sum(axis=1)) + 1e-6) / len(points)
    for _ in range(_ROUNDS):
        masks = masks & (rows < count)[:, None]
        masks = np.unique(masks[:, masks.sum(axis=0) >= _SMALLEST_GROUP], axis=1)
        scores = ridge.fit(masks.astype(np.float32), penalty).left_out(rows)
        inside, outside = (scores.mean(axis=0, where=side) for side in (masks, ~masks))
        masks = scores > (inside + outside) / 2
    for members, separation in zip(masks.T, inside - outside, strict=True):
        if members[count:].sum() < rank and members[:count].sum() >= _SMALLEST_GROUP:
            yield members & (rows < count), float(separation)


def verify_labels(points: np.ndarray, labels: np.ndarray, count: int, settings: PgrlSettings) -> np.ndarray:
    """Positive for each untrusted sample whose label is rejected. The trusted samples come last.

    A ridge score is the product with a class's whitened mean, so that mean is the prototype: of the trusted samples at
    first, and then of all that agree. That rejects hard samples as well as poison, so a label may trail by the
    tolerance in the end. A hard sample is alone, whereas poison backs itself up: what a label gains once the rejected
    samples teach too counts against it.
    """
    rows, targets = np.arange(count), one_hot(labels, labels.max() + 1)
    agrees = np.zeros(count, bool)
    for _ in range(_ROUNDS):
        teachers = np.r_[rows[agrees], count : len(labels)]
        fit = Ridge(points[teachers]).fit(targets[teachers])
        kernel, bias = fit.linear()
        scores = points @ kernel + bias
        log_q = log_assignment(scores[rows], settings.epsilon, settings.iterations, settings.shares(labels))
        deficit = settings.epsilon * label_deficit(log_q, labels[rows])
        agrees = deficit <= 0
    scores[teachers] = fit.left_out(np.arange(len(teachers)))
    backing = Ridge(points).fit(targets, fit.penalty).left_out(rows) - scores[rows]
    return deficit + _WEIGHT_OF_BACKING * backing[rows, labels[rows]] - settings.tolerance


def stretched(spaces: Sequence[np.ndarray], labels: np.ndarray, part: np.ndarray, trusted: np.ndarray) -> np.ndarray:
    """The rows `part` and then `trusted`, which are of one class, with all spaces side by side at equal weight.

    A trigger is a direction in which the other classes hardly vary, so whitening by them stretches it, as training
    would. Rows keep their length: on a sphere, a tight cluster of poison would lie next to benign samples.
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


def _spaces(trainer: Trainer, network: Network) -> list[np.ndarray]:
    """One row for each sample of the pool. Texture stands in for the first maps, which are not stored."""
    pool = trainer.pool
    texture = trainer.measure(pool.everything, lambda batch: textures(pool.modality.searched(batch.view("plain"))))
    return [principal_points(partial(trainer.features, network), len(pool.y)), texture / (texture.std(axis=0) + 1e-6)]


def _contradicted(head: Fit, rows: np.ndarray, labels: np.ndarray) -> float:
    scores = head.ridge.coordinates_of(rows) @ head.weights_without(rows)
    return float((scores.argmax(axis=1) != labels).mean())


def _nearest(points: np.ndarray) -> float:
    """The median squared distance from a point to its nearest neighbour."""
    distances = torch.cdist(torch.from_numpy(points), torch.from_numpy(points)).fill_diagonal_(torch.inf)
    return float(distances.amin(dim=1).median().clamp(1e-3, 1e6) ** 2)
