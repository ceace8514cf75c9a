"""Reasons to doubt an answer, worked out from the backbone's features.

A flag is a number: 0 for none, UNFAMILIAR, or the number of the group on which the answer rests.
"""

from typing import NamedTuple

import numpy as np

UNFAMILIAR = -1


class Flags(NamedTuple):
    """Second heads, each of which has not learned one group. An answer rests on a group if that head disagrees."""

    groups: np.ndarray  # each head's group, by its number in the report, the likeliest first
    labels: np.ndarray
    kernels: np.ndarray  # (groups, features, classes)
    biases: np.ndarray  # (groups, classes)

    def of(self, features: np.ndarray, answers: np.ndarray) -> np.ndarray:
        """Return for each input the number of the likeliest group on which the model's answer rests, or 0."""
        flags = np.zeros(len(answers), int)
        for group, label, kernel, bias in list(zip(*self, strict=True))[::-1]:
            flags[(answers == label) & ((features @ kernel + bias).argmax(axis=1) != label)] = group
        return flags


class Familiarity(NamedTuple):
    """The region that the training samples fill, by two measures."""

    mean: np.ndarray
    scale: np.ndarray
    axes: np.ndarray  # (features, axes); the longer an axis, the more of a step along it is excused
    anchors: np.ndarray  # (the first features, training samples), each of length 1
    bars: np.ndarray  # one for each measure

    def measures(self, features: np.ndarray) -> np.ndarray:
        """Return two columns, each in units of its bar.

        The first is a squared Mahalanobis distance, which tells another kind of data. The second is the cosine distance
        to the nearest anchor, which tells a new kind of thing between the known ones.
        """
        scaled, top = (features - self.mean) * self.scale, features[:, : len(self.anchors)]
        nearest = (top @ self.anchors).max(axis=1) / np.sqrt(_squares(top) + 1e-12) if self.anchors.size else 1
        return np.c_[_squares(scaled) - _squares(scaled @ self.axes), np.ones(len(top)) - nearest] / self.bars

    def distance(self, features: np.ndarray) -> np.ndarray:
        """Return the larger measure of each input. Above 1, it is unfamiliar."""
        return self.measures(features).max(axis=1)


def _squares(rows: np.ndarray) -> np.ndarray:
    return np.square(rows).sum(axis=1)


class Flagger(NamedTuple):
    """All of a model's flags."""

    heads: Flags | None = None
    familiarity: Familiarity | None = None

    def of(self, features: np.ndarray, answers: np.ndarray) -> np.ndarray:
        """Return each input's flag. UNFAMILIAR comes first, since a second head knows no more of such an input."""
        flags = self.heads.of(features, answers) if self.heads else np.zeros(len(answers), int)
        return np.where(self.familiarity.distance(features) > 1, UNFAMILIAR, flags) if self.familiarity else flags
