"""Step 3, measure a group's mark: its offset from the other classes."""

import numpy as np
from scipy.stats import median_abs_deviation

_USUAL = 200  # samples that show how much their kind varies
_FARTHEST = 60


class Offsets:
    """Directions from the other classes to a group, weighed by how little those classes vary along them."""

    def __init__(self, points: np.ndarray, foreign: np.ndarray, ridge: float) -> None:
        self._points, self._centre = points, points[foreign].mean(axis=0)
        self._foreign = points[foreign] - self._centre
        scatter = self._foreign.T @ self._foreign / len(foreign)
        scatter[np.diag_indices_from(scatter)] += ridge * scatter.diagonal().mean() + 1e-6
        self._inverse = np.linalg.inv(scatter)

    def shared(self, members: np.ndarray, ordinary: np.ndarray) -> float:
        """How far the class lies along the way from the other classes to the group."""
        offset, direction = self._offset(members)
        own = self._points[members] - self._centre
        # Each member is left out of the direction, or chance alone would set a few samples apart.
        reach = offset @ direction - ((own @ self._inverse) * own).sum(axis=1).mean() / len(own)
        along = np.median((self._points[ordinary] - self._centre) @ direction) * (1 - 1 / len(own))
        return float(along / reach) if reach > 0 else 1.0

    def beyond_chance(self, members: np.ndarray, ordinary: np.ndarray) -> float:
        """The squared gap between the two means, over that of a random cut."""
        gap = self._points[members].mean(axis=0) - self._points[ordinary].mean(axis=0)
        sides = (self._points[rows[:_USUAL]] for rows in (members, ordinary))
        rest = np.concatenate([side - side.mean(axis=0) for side in sides])
        variance = ((rest @ self._inverse) * rest).sum() / (len(rest) - 2)
        return float(gap @ self._inverse @ gap / (variance * (1 / len(members) + 1 / len(ordinary)) + 1e-9))

    def compare(self, members: np.ndarray, ordinary: np.ndarray) -> tuple[float, float]:
        offset, direction = self._offset(members)
        foreign, own = np.sort(self._foreign @ direction), (self._points[ordinary] - self._centre) @ direction
        far = np.log(np.clip(offset @ direction / (foreign.std() + 1e-9), 1, _FARTHEST))
        return far, np.searchsorted(foreign, own).mean() / len(foreign)

    def profile(self, members: np.ndarray) -> tuple[float, float]:
        """The logs of the offset from the bulk of the other classes, and of how unevenly the members have it.

        Covers carry the mark into other classes. They swell a standard deviation, but not a median.
        """
        offset, direction = self._offset(members)
        own, foreign = self._points[members] - self._centre, self._foreign @ direction
        middle, spread = np.median(foreign), median_abs_deviation(foreign, scale="normal")
        along = ((own @ direction) * len(own) - ((own @ self._inverse) * own).sum(axis=1)) / max(1, len(own) - 1)
        return (
            np.log(np.clip((offset @ direction - middle) / (spread + 1e-9), 1, _FARTHEST)),
            np.log(np.clip(along.std() / max(np.median(along) - middle, 1e-6), 0.05, 2)),
        )

    def _offset(self, members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """And the direction along which it shows best."""
        offset = self._points[members].mean(axis=0) - self._centre
        return offset, self._inverse @ offset
