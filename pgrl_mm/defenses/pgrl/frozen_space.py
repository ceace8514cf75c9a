"""FDE's features where the network is frozen.

Training would stretch the direction of a trigger until the poison lay apart. In frozen features, content drowns it.
A trigger is a direction in which the other classes hardly vary, so whitening by those classes stretches it as well.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy.linalg import solve_triangular

from ...networks.network import Network
from ...training.trainer import Trainer
from ..principal import principal_points
from ..texture import textures

_OTHERS = 4000  # samples that stand for the other classes
_RIDGE = 0.5  # of the mean variance


def frozen_spaces(trainer: Trainer, network: Network, texture_too: bool) -> list[np.ndarray]:
    """One row for each sample of the pool. Texture stands in for the first maps, which are not stored."""
    pool = trainer.pool
    spaces = [principal_points(partial(trainer.features, network), len(pool.y))]
    if texture_too:
        texture = trainer.measure(pool.everything, lambda batch: textures(pool.modality.searched(batch.view("plain"))))
        spaces.append(texture / (texture.std(axis=0) + 1e-6))
    return spaces


def stretched(spaces: Sequence[np.ndarray], labels: np.ndarray, part: np.ndarray, trusted: np.ndarray) -> np.ndarray:
    """The rows `part` and then `trusted`, which are of one class, with all spaces side by side at equal weight.

    They keep their length: on a sphere, a tight cluster of poison would be the nearest neighbour of benign samples.
    """
    others = np.flatnonzero(labels != labels[part[0]])
    others, found = others[:: -(-len(others) // _OTHERS)], []
    for space in spaces:
        scatter = np.atleast_2d(np.cov(space[others].T, ddof=0))
        scatter[np.diag_indices_from(scatter)] += _RIDGE * scatter.diagonal().mean() + 1e-6
        white = solve_triangular(np.linalg.cholesky(scatter), space[np.r_[part, trusted]].T, lower=True).T
        white -= white[len(part) :].mean(axis=0)
        # The scale is that of benign samples, even if most of the class is poison.
        found.append(white / (np.quantile(np.linalg.norm(white[: len(part)], axis=1), 0.25) + 1e-6))
    return np.hstack(found).astype(np.float32)
