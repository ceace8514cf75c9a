"""The spaces in which classes are searched: features, and the input itself."""

from collections.abc import Callable

import numpy as np
import torch
from scipy.linalg import solve_triangular

from ...data.storage import chunks_of
from .splits import Cloud

_REFERENCE_SAMPLES = 1000
_RIDGE = 0.08


def reference_rows(samples: int) -> np.ndarray:
    """The samples that stand for all others."""
    return np.arange(0, samples, max(1, samples // _REFERENCE_SAMPLES))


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
        scatter, axes = _principal_axes(own)
        # All classes' covariance acts as a prior, so that a class may have fewer samples than features.
        whiten = axes / np.sqrt(scatter + own.shape[1])
        points = own @ whiten
        # Both ends of the directions in which this class varies more than classes usually do.
        widest = points[:, :-5:-1].T
        along = np.column_stack([widest[0], -widest[0], *widest[1:], *-widest[1:], np.square(points).sum(axis=1)])
        guesses = list((along > np.quantile(along, 0.75, axis=0)).T)
        # Poison may be its class's majority.
        return Cloud(points, [*guesses, ~guesses[0], ~guesses[1]])


def _principal_axes(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The scatter along each axis, rising, and the axes as columns."""
    x = torch.from_numpy(points)  # torch solves this in float32, several times as fast as NumPy
    if len(x) >= x.shape[1]:
        scatter, axes = torch.linalg.eigh(x.T @ x)
    else:
        scatter, weights = torch.linalg.eigh(x @ x.T)
        axes = x.T @ weights / scatter.clamp(min=1e-3).sqrt()
    return scatter.clamp(min=0).numpy(), axes.numpy()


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
        coefficients = coefficients_of(reference_rows(samples))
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
