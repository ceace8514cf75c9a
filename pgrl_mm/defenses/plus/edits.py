"""Edit likeness: a trigger is an edit of an ordinary sample, and a natural subgroup is not.

Whatever an edit does, it moves samples away from their content and towards artefacts that nature lacks. So the mean of
many edits points the way of triggers that are none of them.
"""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ...networks.scaler import floored_variance
from .observations import Edits, Observations

_FOREIGN, _MOST_AXES, _MOST_AVERAGED = 500, 512, 2000
_RIDGES = (0.5, 0.3)  # in the features and in the texture, as shares of an axis's mean scatter


class EditLikeness:
    def __init__(self, seen: Observations) -> None:
        """The samples are edited only once a group is asked about."""
        assert seen.edits and seen.texture is not None
        self._spaces, self._labels, self._edit = (seen.features, seen.texture), seen.labels, seen.edits
        self._order = np.random.default_rng(0).permutation(len(seen.labels))
        self._directions: dict[int, list[_Direction]] = {}

    def of(self, members: np.ndarray, rest: np.ndarray) -> list[float]:
        """The cosine of the mean edit and the members' offset from the rest of their class: in features, in texture."""
        if (label := int(self._labels[members[0]])) not in self._directions:
            # An edit of a member would undo a part of what the members share.
            edits, foreign = self._edits, self._order[self._labels[self._order] != label][:_FOREIGN]
            changes = (part[edits.labels != label] for part in (edits.features, edits.texture))
            parts = zip(self._spaces, changes, self._spreads, _RIDGES, strict=True)
            self._directions[label] = [_Direction(x[foreign], dx, spread, ridge) for x, dx, spread, ridge in parts]
        members, rest = (rows[:: len(rows) // _MOST_AVERAGED + 1] for rows in (members, rest))
        pairs = zip(self._directions[label], self._spaces, strict=True)
        return [edit.cosine(space[members].mean(axis=0) - space[rest].mean(axis=0)) for edit, space in pairs]

    @cached_property
    def _edits(self) -> Edits:
        return self._edit()

    @cached_property
    def _spreads(self) -> list[np.ndarray]:
        return [np.sqrt(floored_variance(space[self._order[:_MOST_AVERAGED]])) for space in self._spaces]


class _Direction:
    """The mean of some changes, where the directions in which the `foreign` samples vary count for little."""

    def __init__(self, foreign: np.ndarray, changes: np.ndarray, spread: np.ndarray, ridge: float) -> None:
        self._spread, x = spread, torch.from_numpy((foreign - foreign.mean(axis=0)) / spread)
        gram = x @ x.T
        gram.diagonal().add_(ridge * gram.trace() / min(x.shape[1], _MOST_AXES) + 1e-6)
        # By Woodbury's identity, a whitened product is the plain one less the product along these axes.
        self._usual = torch.linalg.solve_triangular(torch.linalg.cholesky(gram), x, upper=False)
        mean = self._unit(self._unit(torch.from_numpy(changes / spread)).sum(dim=0))
        self._mean = mean - mean @ self._usual.T @ self._usual

    def cosine(self, offset: np.ndarray) -> float:
        return float(self._unit(torch.from_numpy(offset / self._spread)) @ self._mean)

    def _unit(self, vectors: Tensor) -> Tensor:
        squares = vectors.square().sum(dim=-1) - (vectors @ self._usual.T).square().sum(dim=-1)
        return vectors / squares.clamp(min=1e-9).sqrt()[..., None]
