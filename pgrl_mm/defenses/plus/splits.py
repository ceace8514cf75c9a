"""Finding, inside one class, a group of samples that share something which the rest lack.

A trigger moves all its samples the same way, so the class falls into two populations with a gap between
them. The search is discriminant analysis without labels: guess the group, find the direction that best
separates it, take whoever lies far along that direction, and repeat.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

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
    search = _Search(cloud)
    return search.splits(np.column_stack([*guesses, *search.cores(leads), *cloud.guesses]))


class _Search:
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
