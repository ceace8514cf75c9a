"""Groups of poison among fixed features. The frozen variant rests on them, and so does Algorithm 1's readmission.

In each class, LCV proposes the samples whose label it rejects, and FDE the clusters that hold no trusted sample.
A little poison that stayed would still teach the trigger, so each proposal is completed with the samples like it.
Most such groups are natural, so each gets log-odds from the signs of poison that it shows.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from scipy.cluster.hierarchy import linkage
from scipy.linalg import solve_triangular

from ...training.ridge import Ridge, one_hot
from ...training.trainer import Trainer
from ..principal import principal_points, standardised
from ..texture import textures
from .features import class_parts, reduce_with_umap
from .lcv import label_deficit
from .settings import PgrlSettings
from .sinkhorn import log_assignment

_OTHERS = 4000  # samples that stand for the other classes
_RIDGE = 0.5  # of the mean variance
_ROUNDS = 5
_WEIGHT_OF_BACKING = 3
_SMALLEST_GROUP = 3
_COMPARED, _SOURCES, _LIKENESS_AXES = 200, 1000, 128  # members, and samples that they are compared with
_LEAST_PRICE = 0.003


class Signs(NamedTuple):
    """What tells a group of poison from a natural one. Poison is a random draw of samples, plus a trigger."""

    contradicted: float  # the share of its labels that a head without it gets wrong
    price: float  # the log of the accuracy that leaving it out costs, if it is natural
    spread: float  # the log of its members' distances, over those of a random draw from the other classes
    borrowed: float  # the log of how much its members resemble ordinary samples, once their mean is taken away
    texture: float  # the log of its offset in texture, which the other classes hardly vary in
    separation: float  # from 0 to 1: how well its members can be told from the rest of the class
    untrusted: float  # the share of its class that it is, if ten trusted samples missed it; less with fewer


# The intercept of the log-odds, and then a weight for each sign. benchmarks/fit/frozen_pgrl.py fits them.
WEIGHTS = (-13.7, 5.1, -1.0, 2.7, 4.7, 3.4, 9.4, 8.7)


class Group(NamedTuple):
    rows: np.ndarray
    signs: Signs

    def odds(self, weights: Sequence[float] = WEIGHTS) -> float:
        """The log-odds that it was planted."""
        return float(np.dot(weights, (1, *self.signs)))


def spaces_of(trainer: Trainer, features_of: Callable[[np.ndarray], np.ndarray]) -> list[np.ndarray]:
    """The narrowed features and the texture, each with one row for every sample of the pool."""
    pool = trainer.pool
    texture = trainer.measure(pool.everything, lambda batch: textures(pool.modality.searched(batch.view("plain"))))
    return [principal_points(features_of, len(pool.y)), standardised(texture)]


def sample_odds(groups: Iterable[Group], count: int, weights: Sequence[float] = WEIGHTS) -> np.ndarray:
    """Give each of `count` samples the log-odds of its likeliest group, or −∞."""
    odds = np.full(count, -np.inf)
    for group in groups:
        odds[group.rows] = np.maximum(odds[group.rows], group.odds(weights))
    return odds


def find_groups(
    spaces: Sequence[np.ndarray], labels: np.ndarray, count: int, settings: PgrlSettings, seed: int
) -> Iterator[Group]:
    """Yield the completed proposals among the first `count` samples. The trusted samples follow those."""
    points, rng, rank = spaces[0], np.random.default_rng(seed), settings.trusted_rank or 1
    head = Ridge(points).fit(one_hot(labels, labels.max() + 1))
    learned = head.left_out(np.arange(len(labels))).argmax(axis=1) == labels
    # Whitening by half keeps the first axes from deciding alone what is alike.
    looks = points[:, :_LIKENESS_AXES] / np.sqrt(points[:, :_LIKENESS_AXES].std(axis=0) + 1e-6)
    rejected = np.zeros(len(labels), bool)
    if settings.verifies_labels:
        rejected[:count] = verify_labels(points, labels, count, settings) > 0
    for part, trusted in class_parts(labels, count, seed):
        rows, white = np.r_[part, trusted], stretched(spaces, labels, part, trusted)
        others = looks[rng.permutation(np.flatnonzero(labels != labels[part[0]]))[:_SOURCES]]
        proposals = [rejected[rows]]
        if settings.estimates_distance:
            reduced = reduce_with_umap(white, settings.umap_dimensions, settings.umap_epochs, seed)
            proposals += untrusted_clusters(reduced, len(part), rank)
        for members, separation in completed(white, np.transpose(proposals), len(part), rank):
            group = rows[members]
            wrong = (head.ridge.coordinates_of(group) @ head.weights_without(group)).argmax(axis=1) != labels[group]
            offset = (white[members].mean(axis=0) - white[len(part) :].mean(axis=0))[points.shape[1] :]
            some, own = looks[group[: min(_COMPARED, len(others))]], looks[rows[~members][:_SOURCES]]
            signs = Signs(
                contradicted=wrong.mean(),
                price=np.log(max((wrong & learned[group]).sum() / len(labels), _LEAST_PRICE)),
                spread=np.log(_nearest(some) / _nearest(others[: len(some)])).clip(-2, 0.5),
                borrowed=wrong.mean() * _likeness(some, others) + (1 - wrong.mean()) * _likeness(some, own),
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


def _likeness(members: np.ndarray, sources: np.ndarray) -> float:
    """The log of the members' median cosine to their nearest source, over the sources' own. Both are centred."""
    ours, theirs = (F.normalize(torch.from_numpy(x - x.mean(axis=0))) for x in (members, sources))
    usual = (theirs[:100] @ theirs.T).fill_diagonal_(0).amax(dim=1).median().clamp(min=1e-3)
    return float(((ours @ theirs.T).amax(dim=1).median() / usual).clamp(0.2, 1.5).log())


def _nearest(points: np.ndarray) -> float:
    """The median squared distance from a point to its nearest neighbour."""
    distances = torch.cdist(torch.from_numpy(points), torch.from_numpy(points)).fill_diagonal_(torch.inf)
    return float(distances.amin(dim=1).median().clamp(1e-3, 1e6) ** 2)
