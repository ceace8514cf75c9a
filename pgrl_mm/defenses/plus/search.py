"""Proposing every group that might share a trigger. Most are natural, and the score sorts them out."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from ...data.storage import chunks_of
from ...training.ridge import principal_axes
from .groups import SAME_GROUP
from .splits import Cloud, Split, find_splits

SMALLEST_CLASS = 10  # below it, nothing shows what is ordinary
_LEADS, _REFERENCE_SAMPLES, _RIDGE = 32, 300, 0.08
_GUESS_SIZES = (6, 16, 48)
_LARGEST_SEARCH = 10_000  # to bound memory: a larger class is searched in parts, and completion joins them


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
