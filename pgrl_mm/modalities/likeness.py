"""What the search for near copies needs to know of a modality."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np


class Limit(NamedTuple):
    """Two sketches are close if their distance is within either bound."""

    share: float  # of the distance from each to an ordinary neighbour
    distance: float


class Likeness(ABC):
    limits: tuple[Limit, ...]  # one for each sketch
    # The rank of an ordinary neighbour. What more samples share, be it a voice or a trigger, makes none of them close.
    rank: int

    @abstractmethod
    def sketches(self, stored: np.ndarray) -> list[np.ndarray]:
        """Describe each sample in several ways, as rows of unit length. Each way survives other changes."""

    def confirm(self, stored: np.ndarray, close: np.ndarray, ordinary: np.ndarray) -> np.ndarray:
        """Mask the `close` pairs of rows that pass a closer look. `ordinary` pairs show what is usual in this data."""
        return np.ones(len(close), bool)


def unit_rows(values: np.ndarray) -> np.ndarray:
    """Flatten each sample's values and scale them to a length of 1. Those of a blank sample stay 0."""
    rows = values.reshape(len(values), -1).astype(np.float32, copy=False)
    return rows / np.sqrt(np.einsum("ij,ij->i", rows, rows) + 1e-6)[:, None]
