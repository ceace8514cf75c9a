"""A network's features, narrowed to a width at which linear algebra takes a moment."""

from collections.abc import Callable

import numpy as np
import torch

from ..networks.scaler import floored_variance

_WIDTH = 384
_FITTED_ROWS, _TYPICAL_ROWS = 8000, 200
_FARTHEST = 5.0  # times a typical row's distance from the middle


def principal_points(features_of: Callable[[np.ndarray], np.ndarray], samples: int) -> np.ndarray:
    """Each sample's standardised features along their principal axes."""
    parts = [np.arange(start, samples, -(-samples // _FITTED_ROWS)) for start in range(-(-samples // _FITTED_ROWS))]
    first = features_of(parts[0])
    middle = np.median(first[:: len(first) // _TYPICAL_ROWS + 1], axis=0)
    longest = _FARTHEST * np.median(np.linalg.norm(first - middle, axis=1))

    def tamed(features: np.ndarray) -> np.ndarray:
        """One wild row must not set every scale and axis."""
        offsets = features - middle
        return offsets * np.minimum(1, (longest or np.inf) / (np.linalg.norm(offsets, axis=1, keepdims=True) + 1e-30))

    first = tamed(first)
    mean, scale = first.mean(axis=0), 1 / np.sqrt(floored_variance(first))
    x = torch.from_numpy((first - mean) * scale)
    start = torch.randn(len(x), min(_WIDTH, *x.shape), generator=torch.Generator().manual_seed(0))
    axes = torch.linalg.qr(x.T @ torch.linalg.qr(x @ (x.T @ start)).Q).Q  # one power iteration
    along = x @ axes
    axes = (axes @ torch.linalg.eigh(along.T @ along).eigenvectors.flip(1)).numpy()
    points = np.empty((samples, axes.shape[1]), np.float32)
    for number, rows in enumerate(parts):
        points[rows] = ((tamed(features_of(rows)) if number else first) - mean) * scale @ axes
    return points


def standardised(values: np.ndarray) -> np.ndarray:
    return (values - values.mean(axis=0)) / np.sqrt(floored_variance(values))
