"""Step 3, ask the witness: a ridge classifier on the features of a network that has not learned this data.

It fits in a moment, so it can be asked about any group without having been taught by that group.
"""

from functools import cached_property

import numpy as np
from scipy.linalg import cho_factor, cho_solve, solve_triangular

from ...data.storage import chunks_of
from ..pgrl.lcv import label_deficit

_PENALTY, _STIFF_PENALTY = 0.1, 1.0  # for each sample, on features of unit variance
_INTERCEPT = 10.0  # a constant feature, large enough to escape the penalty
_REFITS = 2


class Witness:
    def __init__(
        self,
        points: np.ndarray,
        labels: np.ndarray,
        classes: int,
        taught: np.ndarray | None = None,
        penalty: float = _PENALTY,
    ) -> None:
        """`taught` masks the samples that it learns from."""
        self.points, self.labels, self.classes, self._penalty = points, labels, classes, penalty
        self.taught = np.ones(len(labels), bool) if taught is None else taught
        self._design = np.column_stack([points, np.full(len(points), _INTERCEPT, np.float32)])
        self._gram, self._moments = self._sums(np.flatnonzero(self.taught))
        self._gram += penalty * max(1, self.taught.sum()) * np.eye(len(self._gram))

    def without(self, mask: np.ndarray) -> "Witness":
        return Witness(self.points, self.labels, self.classes, self.taught & ~mask, self._penalty)

    @cached_property
    def stiff(self) -> "Witness":
        """A group's mean smooths out the noise of a close fit. One sample's class needs a stiffer one."""
        return Witness(self.points, self.labels, self.classes, self.taught, _STIFF_PENALTY)

    @cached_property
    def scores(self) -> np.ndarray:
        """For each sample and class, from a fit without that sample."""
        leverage = (np.square(self._design @ self._whitening).sum(axis=1).clip(0, 0.999) * self.taught)[:, None]
        return (self._fitted - leverage * self._targets(np.arange(len(leverage)))) / (1 - leverage)

    @cached_property
    def deficit(self) -> np.ndarray:
        """How far each label trails the best other class; below 0, the label is upheld."""
        return label_deficit(self.scores, self.labels)

    def doubt(self) -> np.ndarray:
        """The deficit once the contradicted samples no longer teach, and so no longer back each other up."""
        witness = self
        for _ in range(_REFITS):
            witness = self.without(witness.deficit > 0)
        return witness.deficit

    def scores_without(self, rows: np.ndarray) -> np.ndarray:
        """For these samples, from a fit without any of them."""
        taught = rows[self.taught[rows]]
        if len(rows) > len(self._gram):
            gram, moments = self._sums(taught)
            return self._design[rows] @ cho_solve(cho_factor(self._gram - gram), self._moments - moments)
        # For a small group, Woodbury's identity is much cheaper than a new fit.
        white = (self._design[rows] @ self._whitening).astype(np.float64)
        hat = white @ white[self.taught[rows]].T
        residuals = self._targets(taught) - self._fitted[taught]
        return self._fitted[rows] - hat @ np.linalg.solve(np.eye(len(taught)) - hat[self.taught[rows]], residuals)

    @cached_property
    def _lower(self) -> np.ndarray:
        return np.linalg.cholesky(self._gram)

    @cached_property
    def _whitening(self) -> np.ndarray:
        return solve_triangular(self._lower, np.eye(len(self._gram)), lower=True).T.astype(np.float32)

    @cached_property
    def _fitted(self) -> np.ndarray:
        return self._design @ cho_solve((self._lower, True), self._moments).astype(np.float32)

    def _sums(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        width = self._design.shape[1]
        gram, moments = np.zeros((width, width)), np.zeros((width, self.classes))
        for chunk in chunks_of(self._design, rows):
            design = self._design[chunk].astype(np.float64)
            gram += design.T @ design
            moments += design.T @ self._targets(chunk)
        return gram, moments

    def _targets(self, rows: np.ndarray) -> np.ndarray:
        return (self.labels[rows, None] == np.arange(self.classes)).astype(np.float32)
