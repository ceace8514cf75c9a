"""Feature distance estimation: samples far from their class's trusted samples get negative weights."""

import math
import warnings
from collections.abc import Callable, Iterator
from functools import cache, partial

import numpy as np
import torch
import torch.nn.functional as F
from scipy.spatial.distance import cdist
from torch import Tensor

from ...networks.frozen import Input
from ...networks.network import Network
from ...progress import log, progress_bar
from ...training.threads import thread_count_kept
from ...training.trainer import Trainer
from .settings import PgrlSettings

# Gives FDE's features for some untrusted rows of a class, and then for its trusted rows.
FeaturesOf = Callable[[np.ndarray, np.ndarray], np.ndarray]
# A larger class is reduced in random parts, which keeps time linear and memory bounded.
_LARGEST_FIT = 4000
_MOST_VALUES = 12_288  # the authors' widest features


def signed_weights(density: np.ndarray, share_above: float) -> np.ndarray:
    """1 above the threshold τ, then falling linearly to −1 at the lowest density."""
    lowest, threshold = density.min(), np.quantile(density, 1 - share_above)
    if threshold <= lowest:
        # Densities that underflowed to the same value are all the lowest.
        return np.where((density <= lowest) & (share_above < 1) & (density.max() > lowest), -1.0, 1.0)
    return 2 * (np.minimum(density, threshold) - lowest) / (threshold - lowest) - 1


def nearest_density(points: np.ndarray, trusted: np.ndarray, rank: int = 1) -> np.ndarray:
    """The largest N(point | v, I) over the trusted points v, or the `rank`-th largest."""
    nearest = np.sort(cdist(points, trusted, "sqeuclidean"), axis=1)[:, min(rank, len(trusted)) - 1]
    return np.exp(-nearest / 2) / (2 * np.pi) ** (points.shape[1] / 2)


def on_sphere(features: np.ndarray) -> np.ndarray:
    """Length would stretch each class into a thread, whose end is as far from the trusted samples as the poison is."""
    return features / np.maximum(np.linalg.norm(features, axis=1, keepdims=True), 1e-12)


def flattened_maps(network: Network, view: Input, first_too: bool = False) -> Tensor:
    """The last maps keep where a feature is. Pooled, poison that is partly unlearned lies against its class.

    The first maps still show a trigger that the deep layers have forgotten. Without them, poison whose true class
    resembles the target regains its weight, and teaches the backdoor again.
    """
    if not network.activation_layers:
        return network(view, training=False).features
    *earlier, last = network.activation_layers
    stored = [layer for layer in earlier if not layer.buried]
    chosen = [stored[0], last] if first_too and stored else [last]
    return torch.cat([F.normalize(_flattened(maps.float())) for maps in network.maps(view, chosen)], dim=1)


def _flattened(maps: Tensor) -> Tensor:
    by_place = maps.reshape(len(maps), -1, maps.shape[-1]).mT
    places = min(by_place.shape[2], max(1, _MOST_VALUES // maps.shape[-1]))
    return F.adaptive_avg_pool1d(by_place.cpu(), places).flatten(1)


def class_parts(labels: np.ndarray, untrusted_count: int, seed: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The untrusted and the trusted rows of each UMAP fit."""
    rng = np.random.default_rng(seed)
    for label in np.unique(labels[:untrusted_count]):
        members = rng.permutation(np.flatnonzero(labels[:untrusted_count] == label))
        trusted = untrusted_count + np.flatnonzero(labels[untrusted_count:] == label)
        for part in np.array_split(members, math.ceil(len(members) / _LARGEST_FIT)):
            yield part, trusted


def densities_by_class(trainer: Trainer, settings: PgrlSettings, features_of: FeaturesOf) -> np.ndarray:
    """With one UMAP fit for each class, as in the authors' code."""
    pool = trainer.pool
    density = np.zeros(pool.untrusted_count)
    with progress_bar("FDE", pool.untrusted_count, leave=False) as bar:
        for part, trusted in class_parts(pool.y, pool.untrusted_count, trainer.seed):
            features = features_of(part, trusted)
            density[part] = trainer.cluster.from_leader(partial(densities, features, len(part), settings, trainer.seed))
            bar.update(len(part))
    return density


def densities_of_all(trainer: Trainer, settings: PgrlSettings, features: np.ndarray) -> np.ndarray:
    """With one UMAP fit for the whole pool, as in the paper."""
    pool = trainer.pool
    reduced = trainer.cluster.from_leader(partial(_reduced, features, settings, trainer.seed))
    density = np.zeros(pool.untrusted_count)
    for part, trusted in class_parts(pool.y, pool.untrusted_count, trainer.seed):
        density[part] = nearest_density(reduced[part], reduced[trusted], settings.trusted_rank)
    return density


def densities(features: np.ndarray, untrusted_count: int, settings: PgrlSettings, seed: int) -> np.ndarray:
    """Each untrusted sample's density, after one UMAP fit. Trusted samples come last."""
    reduced = _reduced(features, settings, seed)
    return nearest_density(reduced[:untrusted_count], reduced[untrusted_count:], settings.trusted_rank)


def _reduced(features: np.ndarray, settings: PgrlSettings, seed: int) -> np.ndarray:
    start = "pca" if settings.fde_features == "maps" else "spectral"
    return reduce_with_umap(features, settings.umap_dimensions, settings.umap_epochs, seed, start)


@cache
def _compile_umap() -> None:
    """Once in each process. It is silent and slow, and would look like a hang."""
    log.warning("Compiling UMAP for FDE, step 1 of 2. Both steps together can take over a minute.")
    import umap  # noqa: F401

    log.warning("Compiling UMAP for FDE, step 2 of 2.")  # the first fit does


def reduce_with_umap(points: np.ndarray, dimensions: int, epochs: int, seed: int, start: str = "pca") -> np.ndarray:
    if len(points) <= dimensions + 2:  # too few for UMAP, and they span no more dimensions than this
        centred = points - points.mean(axis=0)
        left, singular, _ = np.linalg.svd(centred, full_matrices=False)
        return np.pad(left * singular, ((0, 0), (0, dimensions)))[:, :dimensions]
    from sklearn.neighbors import NearestNeighbors

    with warnings.catch_warnings(action="ignore"), thread_count_kept():
        _compile_umap()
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
