"""Seeded, stratified choices of rows. Each function takes labels and returns sorted row numbers."""

from collections.abc import Sequence

import numpy as np

Labels = Sequence[str] | np.ndarray


def _class_sizes(labels: Labels) -> np.ndarray:
    return np.unique(labels, return_counts=True)[1]


def _draw(labels: Labels, counts: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    classes = np.unique(labels, return_inverse=True)[1]
    drawn = [rng.permutation(np.flatnonzero(classes == k))[:count] for k, count in enumerate(counts)]
    return np.sort(np.concatenate(drawn))


def stratified(labels: Labels, total: int, rng: np.random.Generator) -> np.ndarray:
    """`total` rows in the classes' proportions, and at least one of each class."""
    sizes = _class_sizes(labels)
    quota = sizes * min(total / len(labels), 1)
    counts = np.maximum(quota.astype(int), 1)
    while (gap := min(max(total, len(sizes)), len(labels)) - counts.sum()) != 0:
        counts[np.argmax(quota - counts if gap > 0 else counts)] += np.sign(gap)
    return _draw(labels, counts, rng)


def held_out(labels: Labels, share: float, rng: np.random.Generator) -> np.ndarray:
    sizes = _class_sizes(labels)
    return _draw(labels, np.minimum(np.ceil(sizes * share).astype(int), sizes - 1), rng)


def per_class(labels: Labels, count: int, rng: np.random.Generator) -> np.ndarray:
    return _draw(labels, np.minimum(_class_sizes(labels), count), rng)


def unequal(labels: Labels, ratio: float, rng: np.random.Generator) -> np.ndarray:
    """Thin the classes, in a random order, from all of their samples down to 1/ratio of them."""
    sizes = _class_sizes(labels)
    shares = rng.permutation(np.geomspace(1, 1 / ratio, len(sizes)))
    return _draw(labels, np.ceil(sizes * shares).astype(int), rng)
