"""Blank and identical samples: faults of the data, which would pass for the strangest group of their class."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .groups import Group


@dataclass(frozen=True, eq=False)
class Faults:
    blank: np.ndarray  # a mask
    original: np.ndarray  # for each sample, the first row with its content and label

    @classmethod
    def find(cls, contents: np.ndarray, labels: np.ndarray, blank: np.ndarray, answers: np.ndarray) -> "Faults":
        """Samples on which a person gave different `answers` are no copies."""
        first: dict[tuple[int, ...], int] = {}
        keys = zip((hash(content.tobytes()) for content in contents), labels.tolist(), answers.tolist(), strict=True)
        return cls(blank, np.array([first.setdefault(key, row) for row, key in enumerate(keys)]))

    @cached_property
    def copies(self) -> np.ndarray:
        return (self.original != np.arange(len(self.original))) & ~self.blank

    @cached_property
    def sound(self) -> np.ndarray:
        """The rows that are searched."""
        return np.flatnonzero(~self.blank & ~self.copies)

    def widened(self, group: Group) -> Group:
        """From places among the sound rows to rows, with each member's copies."""
        originals = self.sound[group.members]
        members = np.flatnonzero(np.isin(self.original, originals))
        places = np.searchsorted(originals, self.original[members])
        return replace(group.part(places), members=members, covers=self.sound[group.covers])

    def narrowed(self, group: Group) -> Group:
        kept = group.part(np.isin(group.members, self.sound))
        members, covers = (np.searchsorted(self.sound, rows) for rows in (kept.members, kept.covers))
        return replace(kept, members=members, covers=covers)
