"""Feature distance estimation: samples far from their class's trusted samples get negative weights."""

import math
import warnings

import numpy as np
from scipy.spatial.distance import cdist

# A larger class is reduced in random parts, which keeps time linear and memory bounded.
_LARGEST_FIT = 4000


def signed_weights(density: np.ndarray, share_above: float) -> np.ndarray:
    """1 above the threshold τ, then falling linearly to −1 at the lowest density."""
    lowest, threshold = density.min(), np.quantile(density, 1 - share_above)
    if threshold <= lowest:
        # Densities that underflowed to the same value are all the lowest.
        return np.where((density <= lowest) & (share_above < 1) & (density.max() > lowest), -1.0, 1.0)
    return np.minimum(2 * (density - lowest) / (threshold - lowest) - 1, 1.0)


def nearest_density(points: np.ndarray, trusted: np.ndarray, rank: int = 1) -> np.ndarray:
    """The largest N(point | v, I) over the trusted points v, or the `rank`-th largest."""
    nearest = np.sort(cdist(points, trusted, "sqeuclidean"), axis=1)[:, min(rank, len(trusted)) - 1]
    return np.exp(-nearest / 2) / (2 * np.pi) ** (points.shape[1] / 2)


def on_sphere(features: np.ndarray) -> np.ndarray:
    """Length would stretch each class into a thread, whose end is as far from the trusted samples as the poison is."""
    return features / np.maximum(np.linalg.norm(features, axis=1, keepdims=True), 1e-12)


def class_densities(
    features: np.ndarray,
    labels: np.ndarray,
    untrusted_count: int,
    dimensions: int,
    epochs: int,
    seed: int,
    rank: int = 1,
) -> np.ndarray:
    """Each untrusted sample's density, after one UMAP fit per class on the unit sphere. Trusted samples come last."""
    features = on_sphere(features)
    density = np.zeros(untrusted_count)
    rng = np.random.default_rng(seed)
    for label in np.unique(labels[:untrusted_count]):
        members = rng.permutation(np.flatnonzero(labels[:untrusted_count] == label))
        trusted = features[untrusted_count:][labels[untrusted_count:] == label]
        for part in np.array_split(members, math.ceil(len(members) / _LARGEST_FIT)):
            reduced = reduce_with_umap(np.vstack([features[part], trusted]), dimensions, epochs, seed)
            density[part] = nearest_density(reduced[: len(part)], reduced[len(part) :], rank)
    return density


def reduce_with_umap(points: np.ndarray, dimensions: int, epochs: int, seed: int) -> np.ndarray:
    if len(points) <= dimensions + 2:  # too few for UMAP, and they span no more dimensions than this
        centred = points - points.mean(axis=0)
        left, singular, _ = np.linalg.svd(centred, full_matrices=False)
        return np.pad(left * singular, ((0, 0), (0, dimensions)))[:, :dimensions]
    from sklearn.neighbors import NearestNeighbors

    with warnings.catch_warnings(action="ignore"):
        from umap import UMAP

        # Exact neighbours from scikit-learn are faster here than compiling UMAP's own search.
        neighbours = min(15, len(points) - 1)
        distances, indices = NearestNeighbors(n_neighbors=neighbours).fit(points).kneighbors(points)
        reducer = UMAP(
            n_neighbors=neighbours,
            n_components=dimensions,
            n_epochs=epochs,
            precomputed_knn=(indices, distances.astype(np.float32)),
            init="pca" if points.shape[1] >= dimensions and points.std(axis=0).any() else "random",
            random_state=seed,
            # The newer layout, which is to become the default, leaves the poison beside its class.
            compatibility_layout=True,
        )
        return np.nan_to_num(reducer.fit_transform(points))
