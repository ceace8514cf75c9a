"""What a model says about a batch of inputs."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from ..modalities.formats import Format


class Answers(NamedTuple):
    probabilities: np.ndarray
    flags: np.ndarray | None = None  # as in networks/flags.py. None: the model has no flags

    @property
    def labels(self) -> np.ndarray:
        return self.probabilities.argmax(axis=1)


Predict = Callable[[np.ndarray], Answers]  # from what a saved model takes
Classify = Callable[[np.ndarray], Answers]  # from stored samples


def joined(parts: Iterable[Answers]) -> Answers:
    """Return the answers of one or more batches as those of one."""
    probabilities, flags = zip(*parts, strict=True)
    return Answers(np.concatenate(probabilities), None if flags[0] is None else np.concatenate(flags))


def on_stored(predict: Predict, form: Format, batch: int = 16) -> Classify:
    """Return the same function for any number of stored samples, from one up."""
    return lambda stored: joined(predict(form.to_float(stored[i : i + batch])) for i in range(0, len(stored), batch))
