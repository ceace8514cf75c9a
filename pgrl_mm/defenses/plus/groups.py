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
_TEACHING_ROUNDS, _TAUGHT_SHARE = 8, 0.3
_CORES_GROWN = 12
_SMALLEST, _LARGEST_SHARE = 4, 0.98
_MAD_TO_DEVIATION = 1.4826
_EDGE_DEVIATIONS, _NEAREST_EDGE = 3.5, 0.18
_REDRAWING_ROUNDS, _MOST_GROWTH = 4, 1.5


@dataclass(frozen=True)
class Cloud:
    """One class's samples, centred and whitened, so that the best direction is simply a group's mean."""

    points: np.ndarray
    foreign: np.ndarray  # a fair sample of the other classes, in the same coordinates
    guesses: Sequence[np.ndarray] = ()  # masks worth trying

    @cached_property
    def norms(self) -> np.ndarray:
        return np.einsum("ij,ij->i", self.points, self.points)

    @cached_property
    def products(self) -> np.ndarray | None:
        """With far fewer samples than dimensions, their inner products are the cheaper form."""
        return self.points @ self.points.T if 4 * len(self.points) <= self.points.shape[1] else None


@dataclass(frozen=True)
class Group:
    """Positions run along the separating direction, from 0 at the rest's median to 1 at the group's."""

    position: np.ndarray  # per sample of the class
    separation: float  # of the two medians, in robust deviations of the rest
    in_between: float  # samples in the gap, as a share of the smaller population
    elsewhere: float  # how common the mark is in other classes, relative to this one

    @cached_property
    def members(self) -> np.ndarray:
        return self.position > 0.5


def variety(points: np.ndarray, mask: np.ndarray) -> float:
    """How much the masked samples differ from each other, relative to the rest."""
    inside, rest = (np.median(np.square(p - p.mean(axis=0)).sum(axis=1)) for p in (points[mask], points[~mask]))
    return float((inside + 1e-12) / (rest + 1e-12))


def find_groups(cloud: Cloud, leads: np.ndarray, guesses: Sequence[np.ndarray] = ()) -> list[Group]:
    """Distinct groups, grown from single samples (`leads`) and from masks (`guesses`)."""
    if len(cloud.points) < 2 * _CORE:
        return []
    search = _Search(cloud)
    return search.groups(np.column_stack([*guesses, *search.cores(leads), *cloud.guesses]))


def find_joint_groups(first: Cloud, second: Cloud, guesses: Sequence[np.ndarray]) -> list[Group]:
    """Large, faint groups. Each space teaches the other, so only what both can see survives."""
    if len(first.points) < 2 * _CORE:
        return []
    search, masks = _JointSearch(first, second), np.column_stack(guesses)
    for part in search.parts * _TEACHING_ROUNDS:
        along = part.project(masks)
        masks = along > np.quantile(along, 1 - _TAUGHT_SHARE, axis=0)
    return search.groups(np.column_stack(_distinct(masks.T, overlap=0.7, most=len(guesses))), rounds=3)


def redraw(cloud: Cloud, group: Group, doubt: np.ndarray) -> np.ndarray:
    """Positions for a group that is known to be planted, with its edge at 0.5 and as far out as is safe.

    Beside a distant group, a sample with a weak mark is far from halfway and still far from ordinary.
    """
    search, position, edge = _Search(cloud), group.position, _edge(group.separation)
    for _ in range(_REDRAWING_ROUNDS):
        members = position > edge
        if not _usable(members[:, None])[0] or members.sum() > _MOST_GROWTH * group.members.sum():
            break
        signs = search.project(members[:, None])[:, 0], doubt
        parts = np.stack([_in_deviations(values, members) for values in signs])
        along = _in_deviations(np.median(parts[:, members], axis=1).clip(1e-6) @ parts, members)
        separation = max(np.median(along[members]), 1e-6)
        position, edge = along / separation, _edge(separation)
    return np.where(position < 1, np.interp(position, (0, edge, 1), (0, 0.5, 1)), position)


def _edge(separation: float) -> float:
    return float(np.clip(_EDGE_DEVIATIONS / separation, _NEAREST_EDGE, 0.5))


def _in_deviations(values: np.ndarray, members: np.ndarray) -> np.ndarray:
    centred = values - np.median(values[~members])
    return centred / (_MAD_TO_DEVIATION * np.median(np.abs(centred[~members])) + 1e-12)


class _Search:
    def __init__(self, cloud: Cloud) -> None:
        self.cloud, self._points, self._norms, self._products = cloud, cloud.points, cloud.norms, cloud.products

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
        for _ in range(_CORE_ROUNDS):
            masks = along >= np.partition(along, -_CORE, axis=0)[-_CORE]
            along = self.project(masks)
            # Leads that go nowhere are dropped early: they are most of the work.
            strength = (along * masks).sum(axis=0) / (np.abs(along).mean(axis=0) + 1e-12)
            best = np.argsort(-strength)[: max(4 * _CORES_GROWN, len(strength) // 2)]
            along, masks = along[:, best], masks[:, best]
        return _distinct(masks.T, overlap=0.3, most=_CORES_GROWN)

    def groups(self, masks: np.ndarray, rounds: int = _GROWTH_ROUNDS) -> list[Group]:
        masks = masks[:, _usable(masks)]
        for _ in range(rounds):
            along = self.project(masks)
            # Cut halfway between the two medians, taking the group to be the samples furthest along.
            ordered, outside, columns = (
                np.sort(along, axis=0),
                (~masks).sum(axis=0),
                np.arange(masks.shape[1]),
            )
            masks = along > (ordered[outside // 2, columns] + ordered[(outside + len(masks)) // 2, columns]) / 2
            masks = masks[:, _usable(masks)]
        distinct = _distinct(masks.T, overlap=0.9, most=masks.shape[1])
        if not distinct:
            return []
        along, others = self.locate(np.column_stack(distinct))
        return list(map(self.describe, distinct, along.T, others.T))

    def describe(self, mask: np.ndarray, along: np.ndarray, others: np.ndarray) -> Group:
        low, high = np.median(along[~mask]), np.median(along[mask])
        span = max(high - low, 1e-12)
        position = (along - low) / span
        marked = others - np.median(others) > span / 2 if len(others) else np.zeros(0, bool)
        return Group(
            position,
            separation=float(1 / (_MAD_TO_DEVIATION * np.median(np.abs(position[~mask])) + 1e-3)),
            in_between=float((np.abs(position - 0.5) < 0.15).sum() / min(mask.sum(), (~mask).sum())),
            elsewhere=float(marked.sum() / max(len(marked), 1) / mask.mean()),
        )

    def locate(self, masks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """This class's samples, and the other classes', along each mask's direction."""
        totals = self._points.T @ masks.astype(np.float32)
        return self.project(masks), self.cloud.foreign @ totals


class _JointSearch(_Search):
    """Adds up the evidence of two spaces."""

    def __init__(self, first: Cloud, second: Cloud) -> None:
        self.cloud, self.parts = first, (_Search(first), _Search(second))

    def project(self, masks: np.ndarray) -> np.ndarray:
        first, second = (part.project(masks) for part in self.parts)
        return first / (first.std(axis=0) + 1e-12) + second / (second.std(axis=0) + 1e-12)

    def locate(self, masks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        located = [part.locate(masks) for part in self.parts]
        first, second = ([values / (pair[0].std(axis=0) + 1e-12) for values in pair] for pair in located)
        return first[0] + second[0], first[1] + second[1]


def _usable(masks: np.ndarray) -> np.ndarray:
    return (masks.sum(axis=0) >= _SMALLEST) & (masks.mean(axis=0) <= _LARGEST_SHARE)


def _distinct(masks: np.ndarray, overlap: float, most: int) -> list[np.ndarray]:
    kept: list[np.ndarray] = []
    for mask in masks:
        if len(kept) < most and all((other & mask).sum() < overlap * (other | mask).sum() for other in kept):
            kept.append(mask)
    return kept
