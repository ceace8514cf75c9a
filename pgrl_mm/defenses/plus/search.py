"""Proposing every group that might share a trigger. Most are natural, and the score sorts them out.

A trigger moves all its samples the same way, so the class falls into two populations with a gap between them. The
search is discriminant analysis without labels: guess the group, find the direction that best separates it, take whoever
lies far along that direction, and repeat.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular

from ...data.storage import chunks_of
from ...training.ridge import principal_axes
from .groups import SAME_GROUP

SMALLEST_CLASS = 10  # below it, nothing shows what is ordinary
_LEADS, _REFERENCE_SAMPLES, _RIDGE = 32, 300, 0.08
_GUESS_SIZES = (6, 16, 48)
_LARGEST_SEARCH = 10_000  # to bound memory: a larger class is searched in parts, and completion joins them
_CORE = 8  # a guess keeps this many samples until it has settled
_CORE_ROUNDS, _GROWTH_ROUNDS = 4, 12
_CORES_GROWN = 12
_SMALLEST, _LARGEST_SHARE = 4, 0.98
_LEAST_SEPARATION, _MOST_IN_BETWEEN = 3.3, 0.5  # any cloud can be cut in two, and such a cut does worse
MAD_TO_DEVIATION = 1.4826


@dataclass(frozen=True)
class Cloud:
    """One class's samples, centred and whitened, so that the best direction is simply a group's mean."""

    points: np.ndarray
    guesses: Sequence[np.ndarray] = ()  # masks worth trying

    @cached_property
    def norms(self) -> np.ndarray:
        return np.einsum("ij,ij->i", self.points, self.points)

    @cached_property
    def products(self) -> np.ndarray | None:
        """With fewer samples than dimensions, their inner products are the cheaper form."""
        return self.points @ self.points.T if len(self.points) <= min(self.points.shape[1] + 1, 2000) else None


@dataclass(frozen=True, eq=False)
class Split:
    """Positions run along the separating direction, from 0 at the rest's median to 1 at the group's."""

    position: np.ndarray  # per sample of the class
    separation: float  # of the two medians, in robust deviations of the rest
    in_between: float  # samples in the gap, as a share of the smaller population

    @cached_property
    def members(self) -> np.ndarray:
        return self.position > 0.5


def masked_median(values: np.ndarray, masks: np.ndarray) -> np.ndarray:
    """Of each column's masked entries; the lower one if their number is even."""
    return np.sort(np.where(masks, values, np.inf), axis=0)[(masks.sum(axis=0) - 1) // 2, np.arange(masks.shape[1])]


def find_splits(cloud: Cloud, leads: np.ndarray, guesses: Sequence[np.ndarray] = ()) -> list[Split]:
    """Distinct ones, grown from single samples (`leads`) and from masks (`guesses`)."""
    cutter = _Cutter(cloud)
    return cutter.splits(np.column_stack([*guesses, *cutter.cores(leads), *cloud.guesses]))


class _Cutter:
    def __init__(self, cloud: Cloud) -> None:
        self._points, self._norms, self._products = cloud.points, cloud.norms, cloud.products

    def project(self, masks: np.ndarray) -> np.ndarray:
        """Each sample along each mask's direction. Leaving itself out stops a random group from looking real."""
        weights = masks.astype(np.float32)
        if self._products is not None:
            return self._products @ weights - self._norms[:, None] * weights
        used = masks.any(axis=1)
        sums = self._points.T @ weights if used.mean() > 0.5 else self._points[used].T @ weights[used]
        return self._points @ sums - self._norms[:, None] * weights

    def cores(self, leads: np.ndarray) -> list[np.ndarray]:
        along = self._points @ self._points[leads].T
        size = int(np.clip(len(along) // 4, _SMALLEST, _CORE))
        for _ in range(_CORE_ROUNDS):
            masks = along >= np.partition(along, -size, axis=0)[-size]
            along = self.project(masks)
            # Leads that go nowhere are dropped early: they are most of the work.
            strength = (along * masks).sum(axis=0) / (np.abs(along).mean(axis=0) + 1e-12)
            best = np.argsort(-strength)[: max(4 * _CORES_GROWN, len(strength) // 2)]
            along, masks = along[:, best], masks[:, best]
        return _distinct(masks.T, overlap=0.3, most=_CORES_GROWN)

    def splits(self, masks: np.ndarray) -> list[Split]:
        masks, settled = masks[:, _usable(masks)], list[np.ndarray]()
        for _ in range(_GROWTH_ROUNDS):
            along = self.project(masks)
            # Cut halfway between the two medians, taking the group to be the samples furthest along.
            ordered, outside, columns = np.sort(along, axis=0), (~masks).sum(axis=0), np.arange(masks.shape[1])
            grown = along > (ordered[outside // 2, columns] + ordered[(outside + len(masks)) // 2, columns]) / 2
            moved = (grown != masks).any(axis=0)
            settled += list(masks.T[~moved])
            masks = grown[:, moved & _usable(grown)]
        masks = np.array([*settled, *masks.T]).reshape(-1, len(masks))
        distinct = _distinct(masks, overlap=0.9, most=len(masks))
        return self._describe(np.column_stack(distinct)) if distinct else []

    def _describe(self, masks: np.ndarray) -> list[Split]:
        along = self.project(masks)
        low, high = masked_median(along, ~masks), masked_median(along, masks)
        positions = (along - low) / np.maximum(high - low, 1e-12)
        separations = 1 / (MAD_TO_DEVIATION * masked_median(np.abs(positions), ~masks) + 1e-3)
        gaps = (np.abs(positions - 0.5) < 0.15).sum(axis=0) / np.minimum(masks.sum(axis=0), (~masks).sum(axis=0))
        kept = _usable(positions > 0.5) & (separations >= _LEAST_SEPARATION) & (gaps <= _MOST_IN_BETWEEN)
        return list(map(Split, positions.T[kept], separations[kept].tolist(), gaps[kept].tolist()))


def _usable(masks: np.ndarray) -> np.ndarray:
    return (masks.sum(axis=0) >= _SMALLEST) & (masks.sum(axis=0) <= min(_LARGEST_SHARE * len(masks), len(masks) - 3))


def _distinct(masks: np.ndarray, overlap: float, most: int) -> list[np.ndarray]:
    weights, sizes = masks.astype(np.float32), masks.sum(axis=1)
    shared = weights @ weights.T
    alike = shared >= overlap * (sizes + sizes[:, None] - shared)
    kept: list[int] = []
    for number in range(len(masks)):
        if len(kept) < most and not alike[number, kept].any():
            kept.append(number)
    return list(masks[kept])


class FeatureSpace:
    """Whitened, and relative to each class's centre. Takes over `features`, and changes it in place."""

    def __init__(self, features: np.ndarray, labels: np.ndarray) -> None:
        present = np.unique(labels)
        for label in present:
            features[labels == label] -= features[labels == label].mean(axis=0)
        spread = np.sqrt(np.einsum("ij,ij->j", features, features) / len(features)) + 1e-6
        features /= spread
        width = features.shape[1]
        # With few samples, full whitening would let any smooth variation be cut into two sharp halves.
        class_size = len(labels) / len(present)
        ridge = np.clip(_RIDGE * (width / class_size) ** 2, 1e-3, 1.0) * (1 + class_size / width)
        whiten = _whitening((features.T @ features / len(features)).astype(np.float64), ridge)
        for chunk in chunks_of(features):
            features[chunk] = features[chunk] @ whiten
        self._residuals = features

    def cloud(self, rows: np.ndarray) -> Cloud:
        own = self._residuals[rows]
        own -= own.mean(axis=0)
        scatter, axes = principal_axes(own, np.zeros_like(own[0]))
        # All classes' covariance acts as a prior, so that a class may have fewer samples than features.
        whiten = axes / np.sqrt(scatter + own.shape[1])
        points = own @ whiten
        # Both ends of the directions in which this class varies more than classes usually do.
        widest = points[:, :-5:-1].T
        if not len(widest):  # all samples are alike
            return Cloud(own)
        along = np.column_stack([widest[0], -widest[0], *widest[1:], *-widest[1:], np.square(points).sum(axis=1)])
        guesses = list((along > np.quantile(along, 0.75, axis=0)).T)
        # Poison may be its class's majority.
        return Cloud(points, [*guesses, ~guesses[0], ~guesses[1]])


def _whitening(scatter: np.ndarray, ridge: float) -> np.ndarray:
    identity = np.eye(len(scatter))
    lower = np.linalg.cholesky(scatter + (ridge * np.trace(scatter) / len(scatter) + 1e-9) * identity)
    return solve_triangular(lower, identity, lower=True).T.astype(np.float32)


class InputSpace:
    """Sees a fixed pattern, however faint or rare, whether or not the network has learned it.

    Natural pictures and spectrograms have nearly independent DCT coefficients, so scaling each by its
    spread whitens them cheaply. A planted pattern has energy where natural data has little.
    """

    def __init__(self, coefficients_of: Callable[[np.ndarray], np.ndarray], samples: int) -> None:
        self._coefficients = coefficients_of
        coefficients = coefficients_of(np.arange(0, samples, max(1, samples // _REFERENCE_SAMPLES)))
        self._mean, self._spread = coefficients.mean(axis=0), coefficients.std(axis=0)
        self._spread += 1e-3 * self._spread.mean() + 1e-12

    def cloud(self, rows: np.ndarray) -> Cloud:
        points = self._whiten(self._coefficients(rows))
        points -= points.mean(axis=0)
        return Cloud(points)

    def _whiten(self, coefficients: np.ndarray) -> np.ndarray:
        coefficients -= self._mean
        coefficients /= self._spread
        # Unit length, so that a busy sample counts no more than a plain one.
        coefficients /= np.sqrt(np.einsum("ij,ij->i", coefficients, coefficients))[:, None] + 1e-12
        return coefficients


@dataclass
class Search:
    features: FeatureSpace
    texture: FeatureSpace | None
    inputs: InputSpace | None
    rng: np.random.Generator

    def seeds(self, rows: np.ndarray, lead: np.ndarray) -> list[np.ndarray]:
        """Most of each group among these rows of one class. `lead` scores all samples, the likeliest poison highest."""
        count = math.ceil(len(rows) / _LARGEST_SEARCH) if len(rows) >= SMALLEST_CLASS else 0
        parts = (rows[i::count] for i in range(count))
        return [part[split.members] for part in parts for split in self._splits(part, lead[part])]

    def _splits(self, rows: np.ndarray, lead: np.ndarray) -> list[Split]:
        guesses = [_top(lead, count) for count in (*_GUESS_SIZES, len(rows) // 5, len(rows) // 2)]
        led = _top(lead, _LEADS)
        splits = []
        if self.inputs:
            starts = np.flatnonzero(led | _top(self.rng.random(len(rows)), 3 * _LEADS))
            splits = find_splits(self.inputs.cloud(rows), starts, guesses[: len(_GUESS_SIZES)])
        # A trigger that is plain in the few dimensions of texture may be lost among all the features.
        for space in filter(None, (self.texture, self.features)):
            sharpest = [split.members for split in sorted(splits, key=lambda split: split.in_between)[:6]]
            splits += _from_odd_samples(space.cloud(rows), led, guesses + sharpest)
        return _distinct_splits(splits)


def _from_odd_samples(cloud: Cloud, led: np.ndarray, guesses: list[np.ndarray]) -> list[Split]:
    return find_splits(cloud, np.flatnonzero(led | _top(cloud.norms, _LEADS)), guesses)


def _distinct_splits(splits: list[Split]) -> list[Split]:
    """Of those that are nearly the same, the one that stands furthest apart."""
    kept: list[Split] = []
    for split in sorted(splits, key=lambda split: -split.separation):
        mask = split.members
        if all((mask & other.members).sum() < SAME_GROUP * (mask | other.members).sum() for other in kept):
            kept.append(split)
    return kept


def _top(scores: np.ndarray, count: int) -> np.ndarray:
    mask = np.zeros(len(scores), bool)
    mask[np.argsort(-scores)[:count]] = True
    return mask
