"""Beneath the trigger: from which samples may a group have been drawn?"""

from functools import cached_property

import numpy as np
from scipy.sparse.csgraph import connected_components

COMPARED, _DRAWS = 64, 3  # members, and random draws beside them
_COPY = 0.15  # of the squared distance between neighbours in a random draw


class Origin:
    """Samples, in a random order, from which a group may have been drawn."""

    def __init__(self, points: np.ndarray) -> None:
        self._points, self._directions = points, unit(points - points.mean(axis=0))
        self._floor = 1e-3 * points.var(axis=0).sum() + 1e-9
        self._known_gaps: dict[int, np.ndarray] = {}

    def likeness(self, members: np.ndarray) -> float:
        best = (unit(members - members.mean(axis=0)) @ self._directions.T).max(axis=1).mean()
        return float(np.clip(np.log(max(best, 0.02) / self._usual_likeness), -1.5, 0.2))

    def variety(self, members: np.ndarray) -> float:
        members = members[: len(self._points)]
        own, usual = (np.log(gaps + self._floor).mean() for gaps in (_nearest(members), self._gaps(len(members))))
        return float(np.clip(own - usual, -2, 0.2))

    def distinct_share(self, members: np.ndarray) -> float:
        """Windows of one recording and frames of one scene form a chain of near neighbours."""
        near = _distances(members, members) < _COPY * np.median(self._gaps(min(len(members), len(self._points))))
        if near.sum() <= len(members):
            return 1.0
        return float(connected_components(near, directed=False)[0] / len(members))

    @cached_property
    def _usual_likeness(self) -> float:
        cosines = self._directions[: 2 * COMPARED] @ self._directions.T
        np.fill_diagonal(cosines, -1)
        return max(cosines.max(axis=1).mean(), 0.02)

    def _gaps(self, size: int) -> np.ndarray:
        """Between nearest neighbours, in random draws of this size."""
        if size not in self._known_gaps:
            starts = range(0, len(self._points) - size + 1, size)[:_DRAWS]
            self._known_gaps[size] = np.concatenate([_nearest(self._points[start : start + size]) for start in starts])
        return self._known_gaps[size]


def own_variation(members: np.ndarray, ordinary: np.ndarray, foreign: np.ndarray) -> float:
    """The log-likelihood that the members vary in their class's directions rather than in the other classes'."""
    foreign_scatter = np.atleast_2d(np.cov(foreign.T, ddof=0))
    width, rest = members.shape[1], members - members.mean(axis=0)
    own = (centred := ordinary - ordinary.mean(axis=0)).T @ centred / len(ordinary)
    trust = len(ordinary) / (len(ordinary) + width)
    own = trust * own + (1 - trust) * foreign_scatter * np.trace(own) / (np.trace(foreign_scatter) + 1e-9)

    def surprise(scatter: np.ndarray) -> float:
        scatter = scatter + (0.02 * np.trace(scatter) / width + 1e-9) * np.eye(width)
        squares = ((rest @ np.linalg.inv(scatter)) * rest).sum(axis=1)
        return float(width * np.log(squares + 1e-9).mean() + np.linalg.slogdet(scatter)[1]) / 2

    return float(np.clip(surprise(foreign_scatter) - surprise(own), -20, 20))


def _nearest(points: np.ndarray) -> np.ndarray:
    """Each point's squared distance to the nearest other."""
    distances = _distances(points, points)
    np.fill_diagonal(distances, distances.max())
    return distances.min(axis=1)


def _distances(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return (np.square(first).sum(axis=1)[:, None] + np.square(second).sum(axis=1) - 2 * first @ second.T).clip(0)


def unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / (np.linalg.norm(vectors, axis=-1, keepdims=True) + 1e-9)
