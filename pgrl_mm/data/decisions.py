"""A person's answers about samples, which are known by their content and so may be renamed or moved."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..errors import PgrlError, name_some
from ..files import read_json
from ..modalities.formats import Content
from .dataset import Dataset
from .listing import Entry
from .samples import Samples

FORMAT = 1
KEEP, REMOVE = "keep", "remove"
_DIGITS = 16


def fingerprint(content: Content) -> str | None:
    """Of the source, since what is decoded depends on the other samples. None if the file cannot be read."""
    if not isinstance(content, str):
        values = content if isinstance(content, np.ndarray) else content[0]
        return hashlib.sha256(np.ascontiguousarray(values).data).hexdigest()[:_DIGITS]
    try:
        with open(content, "rb") as stream:
            return hashlib.file_digest(stream, "sha256").hexdigest()[:_DIGITS]
    except (OSError, ValueError):
        return None


class Matches(NamedTuple):
    keep: np.ndarray  # masks of the entries
    remove: np.ndarray
    unmatched: list[str]  # the names that those samples had

    def describe(self) -> list[str]:
        lines = [f"The decisions keep {self.keep.sum():,} training samples, and remove {self.remove.sum():,}."]
        if self.unmatched:
            lines.append(
                f"{len(self.unmatched):,} decisions match no training sample, because it is gone, changed, or in "
                f"another class now: {name_some(self.unmatched, 3)}."
            )
        return lines


@dataclass(frozen=True)
class Decisions:
    answers: list[dict[str, Any]]  # each has an `answer`, a `class`, and `samples` as names by fingerprint

    @classmethod
    def read(cls, path: Path) -> "Decisions":
        content, cure = read_json(path), "Save it again from the report."
        if isinstance(content.get("format"), int) and content["format"] > FORMAT:
            raise PgrlError(f"{path} has format {content['format']}, which is newer than this pgrl-mm. Upgrade it.")
        if content.get("format") != FORMAT or not isinstance(content.get("answers"), list):
            raise PgrlError(f'{path} is not a decisions file: it needs "format": 1 and a list of "answers". {cure}')
        for number, entry in enumerate(content["answers"], 1):
            if fault := _fault(entry):
                raise PgrlError(f"{path} is damaged: answer {number} {fault}. {cure}")
        return cls(content["answers"])

    def to_json(self) -> dict[str, Any]:
        return {"format": FORMAT, "answers": self.answers}

    def match(self, entries: Sequence[Entry]) -> Matches:
        """An answer holds for a sample under its class. It follows a class that was renamed. The last one counts."""
        rows_of: dict[str | None, list[int]] = {}
        for row, entry in enumerate(entries):
            rows_of.setdefault(fingerprint(entry.content), []).append(row)
        classes, verdicts, unmatched = {entry.label for entry in entries}, np.full(len(entries), "", object), []
        for answer in self.answers:
            label = answer["class"]
            for key, name in answer["samples"].items():
                rows = [row for row in rows_of.get(key, ()) if entries[row].label == label or label not in classes]
                verdicts[rows] = answer["answer"]
                unmatched += [] if rows else [name or key]
        return Matches(verdicts == KEEP, verdicts == REMOVE, unmatched)


def _fault(entry: Any) -> str | None:
    if not isinstance(entry, dict) or entry.get("answer") not in (KEEP, REMOVE):
        return f'needs an "answer" of "{KEEP}" or "{REMOVE}"'
    if not isinstance(entry.get("class"), str):
        return 'needs the name of a "class"'
    samples = entry.get("samples")
    if not isinstance(samples, dict) or not all(isinstance(name, str) for name in samples.values()):
        return 'needs "samples": an object of names by fingerprint'
    return None


def training_entries(dataset: Dataset, listed: Sequence[Entry]) -> list[Entry]:
    """One for each training sample, under the label that it is trained with."""
    by_path = {entry.path: entry for entry in listed}
    pairs = zip(dataset.train.paths, dataset.train.y, strict=True)
    return [by_path[path]._replace(label=dataset.classes[label]) for path, label in pairs]


def obeying(dataset: Dataset, matches: Matches) -> Dataset:
    """Samples that are kept join the trusted set, and those that are removed take no part."""
    vouched = matches.keep & (dataset.verified_labels < 0)
    added, trusted = dataset.train.take(np.flatnonzero(vouched)), dataset.trusted
    removed = matches.remove & (dataset.verified_labels < 0)
    if emptied := sorted(set(dataset.train.y.tolist()) - set(dataset.train.y[~removed].tolist())):
        names = name_some(dataset.classes[label] for label in emptied)
        raise PgrlError(f"The decisions remove every sample of {names}. Delete that class from the data instead.")
    return replace(
        dataset,
        trusted=Samples(np.concatenate([trusted.x, added.x]), np.r_[trusted.y, added.y], trusted.paths + added.paths),
        verified_labels=np.where(vouched, dataset.train.y, dataset.verified_labels),
        removed=np.flatnonzero(removed),
        vouched=len(added),
        notes=dataset.notes + matches.describe(),
    )
