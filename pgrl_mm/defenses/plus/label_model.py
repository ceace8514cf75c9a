"""Judging labels: a ridge classifier on the features of a network that has not learned this data.

It fits in a moment, so it can be asked about any sample or group without having been trained on it.
"""

from functools import cached_property

import numpy as np

from ...training.ridge import Fit, Ridge, one_hot
from ..pgrl.lcv import label_deficit

_PENALTY = 0.1  # for each sample, on features of unit variance
STRONG_PENALTY = 1.0  # a group's mean smooths out the noise of a close fit, and one sample's class does not
_REFITS, _AVERAGED = 2, 300


class LabelModel:
    def __init__(
        self,
        points: np.ndarray,
        labels: np.ndarray,
        classes: int,
        subjects: np.ndarray | None = None,
        used: np.ndarray | None = None,
    ) -> None:
        """`used` masks the samples that it learns from."""
        self.points, self.labels, self.classes, self._subjects = points, labels, classes, subjects
        self.used = np.ones(len(labels), bool) if used is None or used.sum() < 2 else used
        self._place = np.cumsum(self.used) - 1
        self._ridge = Ridge(points[self.used], None if subjects is None else subjects[self.used])
        self._coordinates = self._ridge.coordinates(points)
        self._fit = self._ridge.fit(one_hot(labels[self.used], classes), _PENALTY)

    def without(self, mask: np.ndarray) -> "LabelModel":
        return LabelModel(self.points, self.labels, self.classes, self._subjects, self.used & ~mask)

    @cached_property
    def scores(self) -> np.ndarray:
        """For each sample and class, from a fit without that sample."""
        return self._left_out(self._fit)

    @cached_property
    def steady_scores(self) -> np.ndarray:
        """The same under the strong penalty."""
        return self._left_out(self._steady_fit)

    @cached_property
    def deficit(self) -> np.ndarray:
        return label_deficit(self.scores, self.labels)

    def refitted_deficit(self) -> np.ndarray:
        """The deficit once the contradicted samples are not learned from, and so no longer back each other up."""
        model = self
        for _ in range(_REFITS):
            model = self.without(model.deficit > 0)
        return model.deficit

    def scores_without(self, rows: np.ndarray, steady: bool = False) -> np.ndarray:
        """For these samples, from a fit without any of them."""
        return self._coordinates[rows] @ self._weights_without(rows, self._steady_fit if steady else self._fit)

    def belonging(self, members: np.ndarray, without: np.ndarray, rest: np.ndarray, foreign: np.ndarray) -> float:
        """The members' score for their label: 0 as `foreign` samples get it, and 1 as the `rest` of their class does.

        It comes from a fit `without` these samples. A class that loses most of its samples gets low scores throughout.
        """
        label = self.labels[members[0]]
        weights = self._weights_without(without, self._fit)[:, label]

        def mean_score(rows: np.ndarray) -> float:
            coordinates, learned = self._coordinates[rows], self.used[rows] & ~np.isin(rows, without)
            leverage = (np.square(coordinates) @ self._fit.inverse).clip(0, 0.99) * learned
            return float(((coordinates @ weights - leverage * (self.labels[rows] == label)) / (1 - leverage)).mean())

        own, high, low = map(mean_score, (members, rest[:: len(rest) // _AVERAGED + 1], foreign[:_AVERAGED]))
        return float(np.clip((own - low) / max(high - low, 0.05), -0.3, 1.2))

    def scores_of(self, points: np.ndarray, without: np.ndarray | None = None) -> np.ndarray:
        """For new points, from a fit without these samples."""
        weights = self._fit.weights if without is None else self._weights_without(without, self._fit)
        return self._ridge.coordinates(points) @ weights

    def influence(self, points: np.ndarray) -> np.ndarray:
        """For each sample and new point, the weight of that sample's label in the point's scores."""
        return self._coordinates @ (self._ridge.coordinates(points) * self._steady_fit.inverse).T

    @cached_property
    def _steady_fit(self) -> Fit:
        return Fit(self._ridge, self._fit.targets, self._fit.moments, STRONG_PENALTY)

    def _weights_without(self, rows: np.ndarray, fit: Fit) -> np.ndarray:
        used = rows[self.used[rows]]
        return fit.weights_without(self._place[used], self._coordinates[used]) if len(used) else fit.weights

    def _left_out(self, fit: Fit) -> np.ndarray:
        own = fit.left_out(np.arange(len(fit.ridge)), self._coordinates[self.used])
        if self.used.all():
            return own
        scores = np.empty((len(self.labels), self.classes), np.float32)
        scores[self.used] = own
        scores[~self.used] = self._coordinates[~self.used] @ fit.weights
        return scores
