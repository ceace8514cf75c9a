"""All that the audit is given. Each array has one entry for each sample."""

from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import numpy as np

from .faults import Faults
from .repeats import Reader


class Inputs(NamedTuple):
    """Ways to read the samples of given rows."""

    samples: Reader
    coefficients: Reader  # of the cosine transform of each picture or spectrogram
    threads: int = 1  # that may read them, and work on them, at once

    def take(self, rows: np.ndarray) -> "Inputs":
        return Inputs(lambda some: self.samples(rows[some]), lambda some: self.coefficients(rows[some]), self.threads)


@dataclass(frozen=True, eq=False)
class Observations:
    features: np.ndarray  # of a network that has not learned these labels
    labels: np.ndarray
    classes: int
    texture: np.ndarray | None = None
    layers: np.ndarray | None = None  # more to search in, from any network
    lead: np.ndarray | None = None  # a guess at which samples are poison, the likeliest highest
    subjects: np.ndarray | None = None  # samples with the same number never judge each other's labels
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
