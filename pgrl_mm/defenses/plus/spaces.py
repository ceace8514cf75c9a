"""The two spaces in which classes are searched: the network's features, and the input itself."""

import math
from collections.abc import Sequence
from functools import cache

import numpy as np
import torch
from scipy.fft import dct
from scipy.linalg import solve_triangular
from scipy.spatial.distance import pdist, squareform
from torch import Tensor

from ...data.storage import chunks_of
from ...seeds import derive_rng
from ...training.pool import Pool
from .groups import Cloud

_MOST_LAYERS, _MOST_CHANNELS = 8, 128
_MOST_COEFFICIENTS = 6144
_REFERENCE_SAMPLES = 1000
_RIDGE = 0.08


def joined_means(means: Sequence[Tensor]) -> Tensor:
    """Channel means from layers at every depth, side by side.

    The last layer alone is a poor place to look: training pulls poison and target together there.
    """
    chosen = np.unique(np.linspace(len(means) - 1, 0, _MOST_LAYERS).round().astype(int))
    return torch.cat([_narrow(rooted(means[i]).cpu()) for i in chosen], dim=1)


def rooted(means: Tensor) -> Tensor:
    """The root tames the long tails of rectified units."""
    return means.sign() * means.abs().sqrt()


def _narrow(means: Tensor) -> Tensor:
    return torch.nn.functional.adaptive_avg_pool1d(means, _MOST_CHANNELS) if means.shape[1] > _MOST_CHANNELS else means


def _reference_rows(samples: int) -> np.ndarray:
    """The samples that stand for all others. Both spaces must use the same ones."""
    return np.arange(0, samples, max(1, samples // _REFERENCE_SAMPLES))


class FeatureSpace:
    """Sees any trigger that the network has learned. Takes over `features`, and changes it in place."""

    def __init__(self, features: np.ndarray, labels: np.ndarray) -> None:
        self._present = np.unique(labels)
        centres = np.stack([features[labels == label].mean(axis=0) for label in self._present])
        for label, centre in zip(self._present, centres, strict=True):
            features[labels == label] -= centre
        spread = np.sqrt(np.einsum("ij,ij->j", features, features) / len(features)) + 1e-6
        features /= spread
        self._residuals, self._labels = features, labels
        self._covariance = features.T @ features / len(features)
        self._reference = _reference_rows(len(labels))
        self._whiten = _whitening(self._covariance.astype(np.float64), 0.02)
        self._centres = centres / spread @ self._whiten

    def resemblances(self, rows: np.ndarray) -> np.ndarray:
        """Samples of one class along the directions that tell the other classes apart from each other."""
        others = self._centres[self._present != self._labels[rows[0]]]
        directions = np.linalg.svd(others - others.mean(axis=0), full_matrices=False)[2][: max(0, len(others) - 1)]
        return self._residuals[rows] @ (self._whiten @ directions.T)

    def independent_count(self, rows: np.ndarray) -> float:
        """How many unrelated samples these are worth. Frames of one scene are each close to another of them."""
        some = rows[:: len(rows) // 64 + 1]
        unrelated = self._reference[:: len(self._reference) // len(some) or 1][: len(some)]
        own, usual = (_isolation(self._residuals[part] @ self._whiten) for part in (some, unrelated))
        return max(1.0, len(rows) * min(1.0, own / (0.9 * usual + 1e-12)) ** 5)

    def cloud(self, rows: np.ndarray) -> Cloud:
        own = self._residuals[rows]
        own -= own.mean(axis=0)
        width = own.shape[1]
        # All classes' covariance acts as a prior, so that a class may have fewer samples than features.
        scatter = (own.T @ own + width * self._covariance).astype(np.float64)
        # With few samples, full whitening would let any smooth variation be cut into two sharp halves.
        ridge = min(_RIDGE * (width / len(own)) ** 2, 1.0)
        whiten = _whitening(scatter, max(ridge, 1e-3))
        points = own @ whiten
        # Both ends of the directions in which this class varies more than classes usually do.
        along = points @ np.linalg.eigh(whiten.T @ self._covariance @ whiten)[1][:, :4]
        along = np.column_stack([along, -along, np.square(points).sum(axis=1)])
        guesses = list((along > np.quantile(along, 0.75, axis=0)).T)
        foreign = self._reference[self._labels[self._reference] != self._labels[rows[0]]]
        return Cloud(points, self._residuals[foreign] @ whiten, guesses)


def _isolation(points: np.ndarray) -> float:
    """The typical distance to the nearest other point, relative to the typical distance."""
    distances = pdist(points, "sqeuclidean")
    nearest = np.partition(squareform(distances), 1, axis=1)[:, 1]
    return float(np.median(nearest) / (np.median(distances) + 1e-12))


def _whitening(scatter: np.ndarray, ridge: float) -> np.ndarray:
    identity = np.eye(len(scatter))
    lower = np.linalg.cholesky(scatter + (ridge * np.trace(scatter) / len(scatter) + 1e-9) * identity)
    return solve_triangular(lower, identity, lower=True).T.astype(np.float32)


def cosine_transform(batch: np.ndarray) -> np.ndarray:
    """Each sample's DCT, by matrix products: an FFT is slow at sizes such as 97 frames."""
    shape = batch.shape
    for axis in range(1, len(shape)):
        basis, behind = _cosine_basis(shape[axis]), math.prod(shape[axis + 1 :])
        if behind >= 8:
            batch = basis @ batch.reshape(-1, shape[axis], behind)
        else:  # one large product is faster than many thin ones
            batch = batch.reshape(-1, shape[axis] * behind) @ np.kron(basis, np.eye(behind, dtype=np.float32)).T
    return batch.reshape(shape)


@cache
def _cosine_basis(size: int) -> np.ndarray:
    return dct(np.eye(size, dtype=np.float32), norm="ortho", axis=0)


class InputSpace:
    """Sees a fixed pattern, however faint or rare, whether or not the network has learned it.

    Natural pictures and spectrograms have nearly independent DCT coefficients, so scaling each by its
    spread whitens them cheaply. A planted pattern has energy where natural data has little.
    """

    def __init__(self, pool: Pool, seed: int) -> None:
        self._pool = pool
        rng = derive_rng(seed, "input space")
        self._kept = np.sort(rng.permutation(pool.x[0].size)[:_MOST_COEFFICIENTS])
        coefficients = self._coefficients(_reference_rows(len(pool.y)))
        self._mean, self._spread = coefficients.mean(axis=0), coefficients.std(axis=0)
        self._spread += 1e-3 * self._spread.mean() + 1e-12
        self._reference_points = self._whiten(coefficients)

    def cloud(self, rows: np.ndarray) -> Cloud:
        points = self._whiten(self._coefficients(rows))
        points -= points.mean(axis=0)
        labels = self._pool.y
        return Cloud(points, self._reference_points[labels[_reference_rows(len(labels))] != labels[rows[0]]])

    def _coefficients(self, rows: np.ndarray) -> np.ndarray:
        x, parts = self._pool.x, []
        for chunk in chunks_of(x, rows):
            flat = cosine_transform(x[chunk].astype(np.float32)).reshape(len(chunk), -1)
            parts.append(flat if len(self._kept) == flat.shape[1] else flat.take(self._kept, axis=1))
        return np.concatenate(parts)

    def _whiten(self, coefficients: np.ndarray) -> np.ndarray:
        coefficients -= self._mean
        coefficients /= self._spread
        # Unit length, so that a busy sample counts no more than a plain one.
        coefficients /= np.sqrt(np.einsum("ij,ij->i", coefficients, coefficients))[:, None] + 1e-12
        return coefficients
