"""Second heads, each of which has not learned one group. An answer rests on a group if that head disagrees."""

from typing import NamedTuple

import numpy as np


class Flags(NamedTuple):
    """One entry for each group with a head, the likeliest first. The heads read the backbone's features."""

    groups: np.ndarray  # its number in the report, from 1
    labels: np.ndarray
    kernels: np.ndarray  # (groups, features, classes)
    biases: np.ndarray  # (groups, classes)

    def of(self, features: np.ndarray, answers: np.ndarray) -> np.ndarray:
        """For each input, the number of the likeliest group on which the model's answer rests, or 0."""
        flags = np.zeros(len(answers), int)
        for group, label, kernel, bias in list(zip(*self, strict=True))[::-1]:
            flags[(answers == label) & ((features @ kernel + bias).argmax(axis=1) != label)] = group
        return flags
