"""Ridge regression on fixed points. One decomposition serves every target, penalty and left-out set of rows."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy.optimize import minimize_scalar

from ..data.storage import chunks_of

_PENALTIES = (0.01, 10.0)  # the least and the most, for each sample, on features of unit variance
_TRIED_ROWS, _AT_ONCE = 3000, 512
_MOST_LEVERAGE = 1 - 1e-6  # a lower one would let a close fit to few samples pass for a good one


class Ridge:
    def __init__(self, points: np.ndarray, subjects: np.ndarray | None = None) -> None:
        """Samples with the same number in `subjects` are always left out together."""
        self.points, self.subjects, self.centre = points, subjects, points.mean(axis=0)
        scatter, self.axes = principal_axes(points, self.centre)
        self.scatter = np.r_[scatter, len(points)].astype(np.float32)  # the last coordinate is the intercept's

    def __len__(self) -> int:
        return len(self.points)

    def coordinates(self, points: np.ndarray) -> np.ndarray:
        """Along the principal axes, and a constant."""
        return np.column_stack([(points - self.centre) @ self.axes, np.ones(len(points), np.float32)])

    def coordinates_of(self, rows: np.ndarray) -> np.ndarray:
        return self._kept[rows] if len(self) <= _TRIED_ROWS else self.coordinates(self.points[rows])

    def fit(self, targets: np.ndarray, penalty: float | None = None) -> "Fit":
        """Without a `penalty`, the one with the least error on left-out samples."""
        sums = sum((self.points[rows] - self.centre).T @ targets[rows] for rows in chunks_of(self.points))
        moments = np.vstack([self.axes.T @ sums, targets.sum(axis=0)])
        if penalty is not None:
            return Fit(self, targets, moments, penalty)
        rows, coordinates = self.tried

        def error(log_penalty: float) -> float:
            scores = Fit(self, targets, moments, math.exp(log_penalty)).left_out(rows, coordinates)
            return float(np.square(scores - targets[rows]).sum())

        best = minimize_scalar(error, bounds=np.log(_PENALTIES), options={"xatol": 0.2}).x
        return Fit(self, targets, moments, round(math.exp(best), 4))

    @cached_property
    def tried(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows that stand for all, in whole subjects, and their coordinates."""
        subjects = np.arange(len(self)) if self.subjects is None else self.subjects
        names, counts = np.unique(subjects, return_counts=True)
        order = np.random.default_rng(0).permutation(len(names))
        before = np.cumsum(counts[order]) - counts[order]
        rows = np.flatnonzero(np.isin(subjects, names[order[before < _TRIED_ROWS]]))
        return rows, self.coordinates_of(rows)

    @cached_property
    def _kept(self) -> np.ndarray:
        return self.coordinates(self.points)


@dataclass(frozen=True, eq=False)
class Fit:
    ridge: Ridge
    targets: np.ndarray
    moments: np.ndarray
    penalty: float

    @cached_property
    def inverse(self) -> np.ndarray:
        """Of the penalised scatter, which is diagonal in the ridge's coordinates."""
        penalties = np.r_[np.full(len(self.ridge.scatter) - 1, self.penalty * len(self.ridge)), 0]
        return (1 / (self.ridge.scatter + penalties)).astype(np.float32)

    @cached_property
    def weights(self) -> np.ndarray:
        """For the ridge's coordinates."""
        return (self.moments * self.inverse[:, None]).astype(np.float32)

    def with_targets(self, rows: np.ndarray, values: np.ndarray) -> "Fit":
        targets = self.targets.copy()
        targets[rows] = values
        moments = self.moments + self.ridge.coordinates_of(rows).T @ (targets[rows] - self.targets[rows])
        return Fit(self.ridge, targets, moments, self.penalty)

    def linear(self, weights: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The kernel and the bias for the points themselves."""
        weights = self.weights if weights is None else weights
        kernel = self.ridge.axes @ weights[:-1]
        return kernel, weights[-1] - self.ridge.centre @ kernel

    def left_out(self, rows: np.ndarray, coordinates: np.ndarray | None = None) -> np.ndarray:
        """Each row's scores from a fit without it, and without those of `rows` that share its subject."""
        coordinates = self.ridge.coordinates_of(rows) if coordinates is None else coordinates
        scores = coordinates @ self.weights
        for start in range(0, len(rows), _AT_ONCE):  # with many classes, whole copies of the scores are slow
            part = slice(start, start + _AT_ONCE)
            leverage = (np.square(coordinates[part]) @ self.inverse).clip(0, _MOST_LEVERAGE)[:, None]
            scores[part] = (scores[part] - leverage * self.targets[rows[part]]) / (1 - leverage)
        for same in _shared_places(None if self.ridge.subjects is None else self.ridge.subjects[rows]):
            scores[same] = coordinates[same] @ self.weights_without(rows[same], coordinates[same])
        return scores

    def weights_without(self, rows: np.ndarray, coordinates: np.ndarray | None = None) -> np.ndarray:
        """Woodbury's identity, in whichever form has the smaller system."""
        coordinates = self.ridge.coordinates_of(rows) if coordinates is None else coordinates
        root = np.sqrt(self.inverse)
        white, residuals = coordinates * root, self.targets[rows] - coordinates @ self.weights
        if len(rows) <= len(root):
            change = white.T @ _solve_complement(white @ white.T, residuals)
        else:
            change = _solve_complement(white.T @ white, white.T @ residuals)
        return self.weights - root[:, None] * change


def one_hot(labels: np.ndarray, classes: int) -> np.ndarray:
    return (labels[:, None] == np.arange(classes)).astype(np.float32)


def _solve_complement(hat: np.ndarray, right: np.ndarray) -> np.ndarray:
    complement = np.eye(len(hat), dtype=np.float32) - np.float32(1 - 1e-5) * hat  # all rows may be left out
    return torch.linalg.solve(torch.from_numpy(complement), torch.from_numpy(right).float()).numpy()


def _shared_places(subjects: np.ndarray | None) -> Iterator[np.ndarray]:
    """The positions of each subject that has several."""
    if subjects is not None:
        order = np.argsort(subjects, kind="stable")
        yield from (part for part in np.split(order, np.flatnonzero(np.diff(subjects[order])) + 1) if len(part) > 1)


def principal_axes(points: np.ndarray, centre: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The scatter along each axis, and the axes as columns. torch solves this several times as fast as NumPy."""
    if len(points) >= points.shape[1]:
        gram = sum((part := points[rows] - centre).T @ part for rows in chunks_of(points))
        scatter, axes = (part.numpy() for part in torch.linalg.eigh(torch.from_numpy(gram)))
        return scatter.clip(0), axes
    centred = points - centre
    scatter, weights = (part.numpy() for part in torch.linalg.eigh(torch.from_numpy(centred @ centred.T)))
    kept = scatter > 1e-6 * scatter[-1]
    return scatter[kept], centred.T @ weights[:, kept] / np.sqrt(scatter[kept])
