"""Measuring what a group shares: its offset from the other classes."""

import numpy as np
import torch

from .splits import MAD_TO_DEVIATION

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

    def typical(self, inside: np.ndarray) -> float:
        offset = self._offset(inside)
        foreign = np.sort(self._foreign_along(offset))
        return float(np.searchsorted(foreign, (self._own @ offset)[~inside]).mean() / len(foreign))

    def profile(self, inside: np.ndarray) -> tuple[float, float]:
        """The logs of the offset from the bulk of the other classes, and of how unevenly the members have it.

        Covers carry the trigger into other classes. They swell a standard deviation, but not a median.
        """
        offset, count = self._offset(inside), inside.sum()
        middle = np.median(foreign := self._foreign_along(offset))
        spread = MAD_TO_DEVIATION * np.median(np.abs(foreign - middle))
        along = (self._own[inside] @ offset * count - self._squares[inside]) / max(1, count - 1)
        return (
            np.log(np.clip((offset @ offset - middle) / (spread + 1e-9), 1, _FARTHEST)),
            np.log(np.clip(along.std() / max(np.median(along) - middle, 1e-6), 0.05, 2)),
        )

    def _offset(self, inside: np.ndarray) -> np.ndarray:
        return self._own[inside].mean(axis=0)

    def _foreign_along(self, offset: np.ndarray) -> np.ndarray:
        return self._foreign @ (self._whiten @ offset)
