"""What the signs measure: a group's offset from the other classes, and the samples that it may be drawn from."""

from functools import cached_property

import numpy as np
import torch
from scipy.sparse.csgraph import connected_components

COMPARED, _DRAWS = 64, 3  # members, and random draws beside them
_COPY = 0.15  # of the squared distance between neighbours in a random draw
_FARTHEST = 60


class Offsets:
    """One class's samples, whitened by how the other classes vary. `inside` masks a group among them."""

    def __init__(self, own: np.ndarray, foreign: np.ndarray, ridge: float) -> None:
        centre = foreign.mean(axis=0)
        scatter = torch.from_numpy((foreign - centre).T @ (foreign - centre) / len(foreign))
        scatter.diagonal().add_(ridge * scatter.diagonal().mean() + 1e-6)
        lower = torch.linalg.cholesky(scatter)
        self._whiten = torch.linalg.solve_triangular(
            lower, torch.eye(len(lower), dtype=lower.dtype), upper=False
        ).T.numpy()
        self._own, self._foreign = (own - centre) @ self._whiten, foreign - centre
        self._squares, self._sum = np.square(self._own).sum(axis=1), self._own.sum(axis=0)

    def shared(self, inside: np.ndarray) -> float:
        """How far the class lies along the way from the other classes to the group."""
        offset, count = self._offset(inside), inside.sum()
        # Each member is left out of the direction, or chance alone would set a few samples apart.
        reach = offset @ offset - self._squares[inside].mean() / count
        along = np.median((self._own @ offset)[~inside]) * (1 - 1 / count)
        return float(along / reach) if reach > 0 else 1.0

    def beyond_chance(self, inside: np.ndarray) -> float:
        """The squared gap between the group's mean and the rest's, over that of a random cut."""
        count, others, offset = inside.sum(), (~inside).sum(), self._offset(inside)
        usual = (self._sum - count * offset) / others
        variance = (self._squares.sum() - count * offset @ offset - others * usual @ usual) / (len(inside) - 2)
        return float(np.square(offset - usual).sum() / (variance * (1 / count + 1 / others) + 1e-9))

    def far(self, inside: np.ndarray) -> float:
        """The log of the offset, in the other classes' deviations."""
        offset = self._offset(inside)
        return float(np.log(np.clip(offset @ offset / (self._foreign_along(offset).std() + 1e-9), 1, _FARTHEST)))

    def uneven(self, inside: np.ndarray) -> float:
        """The log of how unevenly the members have the offset. A trigger moves all its samples alike."""
        offset, count = self._offset(inside), inside.sum()
        along = (self._own[inside] @ offset * count - self._squares[inside]) / max(1, count - 1)
        reach = np.median(along) - np.median(self._foreign_along(offset))
        return float(np.log(np.clip(along.std() / max(reach, 1e-6), 0.05, 2)))

    def _offset(self, inside: np.ndarray) -> np.ndarray:
        return self._own[inside].mean(axis=0)

    def _foreign_along(self, offset: np.ndarray) -> np.ndarray:
        return self._foreign @ (self._whiten @ offset)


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


def _nearest(points: np.ndarray) -> np.ndarray:
    """Each point's squared distance to the nearest other."""
    distances = _distances(points, points)
    np.fill_diagonal(distances, distances.max())
    return distances.min(axis=1)


def _distances(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return (np.square(first).sum(axis=1)[:, None] + np.square(second).sum(axis=1) - 2 * first @ second.T).clip(0)


def unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / (np.linalg.norm(vectors, axis=-1, keepdims=True) + 1e-9)
