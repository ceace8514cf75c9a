"""The features that FDE reads, and their reduction by UMAP."""

import math
import sys
import warnings
from collections.abc import Iterator

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ...networks.frozen import Input
from ...networks.network import Network
from ...progress import log
from ...training.process import threads_within_quota

# A larger class is reduced in random parts, which keeps time linear and memory bounded.
_LARGEST_FIT = 4000


def channel_peaks(network: Network, view: Input, earlier_too: bool = True) -> Tensor:
    """Each channel's largest value in the last maps, and in the earlier ones, as rows of unit length.

    A peak shows a trigger wherever it lies, and however brief it is. Earlier maps still show one that the deep layers
    have forgotten. Length would stretch each class into a thread, whose end is as far from the trusted samples as the
    poison is.
    """
    if not network.activation_layers:
        return F.normalize(network(view, training=False).features)
    *earlier, last = network.activation_layers
    chosen = [*(layer for layer in earlier if earlier_too and not layer.buried), last]
    peaks = [maps.reshape(len(maps), -1, maps.shape[-1]).amax(dim=1) for maps in network.maps(view, chosen)]
    return F.normalize(torch.cat(peaks, dim=1).float())


def class_parts(labels: np.ndarray, untrusted_count: int, seed: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The untrusted and the trusted rows of each UMAP fit."""
    rng = np.random.default_rng(seed)
    for label in np.unique(labels[:untrusted_count]):
        members = rng.permutation(np.flatnonzero(labels[:untrusted_count] == label))
        trusted = untrusted_count + np.flatnonzero(labels[untrusted_count:] == label)
        for part in np.array_split(members, math.ceil(len(members) / _LARGEST_FIT)):
            yield part, trusted


def reduce_with_umap(points: np.ndarray, dimensions: int, epochs: int, seed: int, start: str = "pca") -> np.ndarray:
    """Return the points in so many dimensions. `start` names UMAP's first layout."""
    if len(points) <= dimensions + 2:  # too few for UMAP, and they span no more dimensions than this
        centred = points - points.mean(axis=0)
        left, singular, _ = np.linalg.svd(centred, full_matrices=False)
        return np.pad(left * singular, ((0, 0), (0, dimensions)))[:, :dimensions]
    from sklearn.neighbors import NearestNeighbors

    with warnings.catch_warnings(action="ignore"), threads_within_quota():
        if "umap" not in sys.modules:  # numba compiles it in silence, and keeps the result for later runs
            log.warning("Starting UMAP. The first start after an installation takes about a minute.")
        from umap import UMAP

        # Exact neighbours from scikit-learn are faster here than compiling UMAP's own search.
        neighbours = min(15, len(points) - 1)
        distances, indices = NearestNeighbors(n_neighbors=neighbours).fit(points).kneighbors(points)
        reducer = UMAP(
            n_neighbors=neighbours,
            n_components=dimensions,
            n_epochs=epochs,
            precomputed_knn=(indices, distances.astype(np.float32)),
            init=start if points.shape[1] >= dimensions and points.std(axis=0).any() else "random",
            random_state=seed,
            # The newer layout, which is to become the default, leaves the poison beside its class.
            compatibility_layout=True,
        )
        return np.nan_to_num(reducer.fit_transform(points))
