"""Proposing every group that might share a trigger. Most are natural, and the score sorts them out."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .groups import SAME_GROUP
from .spaces import FeatureSpace, InputSpace
from .splits import Cloud, Split, find_splits

SMALLEST_CLASS = 10  # below it, nothing shows what is ordinary
_LEADS = 32
_GUESS_SIZES = (6, 16, 48)
_LARGEST_SEARCH = 10_000  # to bound memory: a larger class is searched in parts, and completion joins them


class Seed(NamedTuple):
    """Most of a group."""

    label: int
    members: np.ndarray
    separation: float  # from the rest of the class, in that rest's robust deviations


@dataclass
class Search:
    features: FeatureSpace
    texture: FeatureSpace | None
    inputs: InputSpace | None
    rng: np.random.Generator

    def seeds(self, label: int, rows: np.ndarray, leads: Sequence[np.ndarray]) -> list[Seed]:
        """Among these rows of one class. Each of `leads` scores all samples, the likeliest poison highest."""
        count = math.ceil(len(rows) / _LARGEST_SEARCH) if len(rows) >= SMALLEST_CLASS else 0
        return [
            Seed(label, part[split.members], split.separation)
            for part in (rows[i::count] for i in range(count))
            for split in self._splits(part, [lead[part] for lead in leads])
        ]

    def _splits(self, rows: np.ndarray, leads: list[np.ndarray]) -> list[Split]:
        guesses = [_top(lead, count) for lead in leads for count in (*_GUESS_SIZES, len(rows) // 5, len(rows) // 2)]
        led = np.any([_top(lead, _LEADS) for lead in leads], axis=0)
        splits = []
        if self.inputs:
            starts = np.flatnonzero(led | _top(self.rng.random(len(rows)), 3 * _LEADS))
            splits = find_splits(self.inputs.cloud(rows), starts, guesses[: len(_GUESS_SIZES)])
        # A trigger that is plain in the few dimensions of texture may be lost among all the features.
        for space in filter(None, (self.texture, self.features)):
            sharpest = [split.members for split in sorted(splits, key=lambda split: split.in_between)[:6]]
            splits += _from_odd_samples(space.cloud(rows), led, guesses + sharpest)
        return _distinct(splits)


def _from_odd_samples(cloud: Cloud, led: np.ndarray, guesses: list[np.ndarray]) -> list[Split]:
    return find_splits(cloud, np.flatnonzero(led | _top(cloud.norms, _LEADS)), guesses)


def _distinct(splits: list[Split]) -> list[Split]:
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
