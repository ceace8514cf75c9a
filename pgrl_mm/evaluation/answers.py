"""What a model says about a batch of inputs."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Answers(NamedTuple):
    probabilities: np.ndarray
    flags: np.ndarray | None = None  # the number of the group on which each rests, or 0. None: the model has no flags

    @property
    def labels(self) -> np.ndarray:
        return self.probabilities.argmax(axis=1)


Classify = Callable[[np.ndarray], Answers]  # from stored samples
