"""Standardising frozen features for a head."""

from typing import Any, NamedTuple

import numpy as np

_VARIANCE_FLOOR = 0.01  # of the median
_MARGIN = 1.0  # deviations beyond the range of the training samples


def floored_variance(features: np.ndarray) -> np.ndarray:
    variance = features.var(axis=0)
    return variance + _VARIANCE_FLOOR * np.median(variance) + 1e-12


class Scaling(NamedTuple):
    """A feature that hardly varies in training must not be blown up on other data: so the floor, and the bounds."""

    mean: np.ndarray
    variance: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, features: np.ndarray) -> "Scaling":
        variance = floored_variance(features)
        margin = _MARGIN * np.sqrt(variance)
        return cls(features.mean(axis=0), variance, features.min(axis=0) - margin, features.max(axis=0) + margin)

    def apply(self, features: np.ndarray) -> np.ndarray:
        scaled = features.clip(self.low, self.high)
        scaled -= self.mean
        scaled /= np.sqrt(self.variance)
        return scaled

    def fill(self, scaler: Any) -> None:
        ones, span = np.ones_like(self.mean), self.high - self.low
        to_unit_range = [1 / span, 0 * ones, self.low, ones]
        to_deviations = [span / np.sqrt(self.variance), 0 * ones, (self.mean - self.low) / span, ones]
        scaler.set_weights([*to_unit_range, *to_deviations])
