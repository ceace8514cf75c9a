"""All that the audit is given. It knows no trainer, network or file."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from .groups import Group
from .repeats import Reader


class Inputs(NamedTuple):
    """Ways to read the samples of given rows."""

    samples: Reader
    coefficients: Reader  # of the cosine transform of each picture or spectrogram
    threads: int = 1  # that may read them, and work on them, at once

    def take(self, rows: np.ndarray) -> "Inputs":
        return Inputs(lambda some: self.samples(rows[some]), lambda some: self.coefficients(rows[some]), self.threads)


class Edits(NamedTuple):
    """What editing did to some of the samples. Each array has one entry for each edit."""

    labels: np.ndarray  # of the sample
    features: np.ndarray  # after it, less before it
    texture: np.ndarray


@dataclass(frozen=True, eq=False)
class Faults:
    """Blank and identical samples, which would pass for the strangest group of their class."""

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
        bearers = np.flatnonzero(np.isin(self.original, self.sound[group.bearers]))
        return replace(group.part(places), members=members, bearers=bearers, covers=self.sound[group.covers])

    def narrowed(self, group: Group) -> Group:
        kept = group.part(np.isin(group.members, self.sound))
        parts = kept.members, kept.bearers, kept.covers
        members, bearers, covers = (np.flatnonzero(np.isin(self.sound, rows)) for rows in parts)
        return replace(kept, members=members, bearers=bearers, covers=covers)


@dataclass(frozen=True, eq=False)
class Observations:
    """Each array has one entry for each sample."""

    features: np.ndarray
    labels: np.ndarray
    classes: int
    # A stand-in was trained on this data without its likeliest groups, and a finished run on all of it.
    network: Literal["frozen", "stand-in", "finished"] = "frozen"
    texture: np.ndarray | None = None
    layers: np.ndarray | None = None  # more to search in, from any network
    edits: Callable[[], Edits] | None = None  # it costs a pass over a few hundred samples
    subjects: np.ndarray | None = None  # samples with the same number never judge each other's labels
    copies: np.ndarray | None = None  # samples with the same number are near copies, and count once
    inputs: Inputs | None = None
    blank: np.ndarray | None = None
    checksums: np.ndarray | None = None  # of the inputs; without them, copies are known by their features
    # Masks. A trusted sample is seldom poison, and one that a person vouched for never is.
    trusted: np.ndarray | None = None
    vouched: np.ndarray | None = None
    false_labels: np.ndarray | None = None
    planted: np.ndarray | None = None

    def mask(self, name: str) -> np.ndarray:
        values = getattr(self, name)
        return np.zeros(len(self.labels), bool) if values is None else values

    def subjects_or_contents(self) -> np.ndarray | None:
        """One file under two labels must not be the judge of itself."""
        return self.checksums if self.subjects is None else self.subjects

    def faults(self) -> Faults:
        answered = self.mask("false_labels") | self.mask("planted")
        contents = self.features if self.checksums is None else self.checksums
        return Faults.find(contents, self.labels, self.mask("blank") & ~answered, answered + 2 * self.mask("vouched"))

    def take(self, rows: np.ndarray) -> "Observations":
        if len(rows) == len(self.labels):
            return self
        values = {each.name: getattr(self, each.name) for each in fields(self)}
        arrays = {name: value[rows] for name, value in values.items() if isinstance(value, np.ndarray)}
        return replace(self, inputs=self.inputs and self.inputs.take(rows), **arrays)
