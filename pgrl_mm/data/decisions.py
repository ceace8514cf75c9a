"""A person's answers about samples, which are known by their content and so may be renamed or moved."""

import hashlib
import json
import os
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..errors import PgrlError, name_some
from ..modalities.formats import Content, Span, file_of
from ..plurals import counted
from ..text import read_text
from .dataset import Dataset
from .listing import Entry
from .samples import Samples

FORMAT = 2  # format 1 has only the first two answers
ANSWERS = KEEP, REMOVE, FALSE_LABELS, PLANTED, RELABEL = "keep", "remove", "false_labels", "planted", "relabel"
UNDO = "undo"  # withdraws an earlier answer
_DIGITS = 16
_CURE = "Save it again from the report."


def fingerprint(content: Content) -> str | None:
    """Of the source, since what is decoded depends on the other samples. None if the file cannot be read."""
    if not isinstance(content, str | Span):
        values = content if isinstance(content, np.ndarray) else content[0]
        return hashlib.sha256(np.ascontiguousarray(values).data).hexdigest()[:_DIGITS]
    whole = _of_file(file, os.stat(file).st_ctime_ns) if os.path.isfile(file := str(file_of(content))) else None
    if whole and isinstance(content, Span):
        return hashlib.sha256(f"{whole} {content.start} {content.end}".encode()).hexdigest()[:_DIGITS]
    return whole


@lru_cache(maxsize=1024)
def _of_file(file: str, version: int) -> str | None:
    """Many spans share one long file. `version` ends the entry when the file changes."""
    with suppress(OSError), open(file, "rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()[:_DIGITS]
    return None


class Matches(NamedTuple):
    answers: np.ndarray  # per entry; empty where there is none
    labels: list[str]  # per entry, as the answers leave it
    unmatched: list[str]  # the names that those samples had
    unused: list[str]  # the names of those that are in the data, but not among the entries

    def of(self, *answers: str) -> np.ndarray:
        """Masks the entries."""
        return np.isin(self.answers, answers)

    def describe(self) -> list[str]:
        keep, remove, false_labels, planted, relabel = (int(self.of(answer).sum()) for answer in ANSWERS)
        lines = [f"The decisions keep {counted(keep, 'training sample')}, and remove {remove:,}."]
        further = {
            f"call {counted(false_labels, 'label')} wrong": false_labels,
            f"call {counted(planted, 'sample')} planted": planted,
            f"change {counted(relabel, 'label')}": relabel,
        }
        if said := [words for words, count in further.items() if count]:
            lines[0] += f" They also {' and '.join(said)}."
        if self.unused:
            lines.append(
                f"{counted(len(self.unused), 'decision is', 'decisions are')} about data that is not trained on "
                f"(held out, unreadable or beyond --limit): {name_some(self.unused, 3)}."
            )
        if self.unmatched:
            lines.append(
                f"{counted(len(self.unmatched), 'decision matches', 'decisions match')} no training sample, because "
                f"it is gone, changed, or in another class now: {name_some(self.unmatched, 3)}."
            )
        return lines


@dataclass(frozen=True)
class Decisions:
    # Each has an `answer`, a `class`, and `samples` as names by fingerprint. RELABEL has the new `label` too.
    answers: list[dict[str, Any]]

    @classmethod
    def read(cls, path: Path) -> "Decisions":
        try:
            content = json.loads(read_text(path, cure=_CURE))
        except (ValueError, RecursionError) as error:
            cause = "it is nested too deeply" if isinstance(error, RecursionError) else error
            raise PgrlError(f"Cannot read {path}: {cause}. The file is missing or damaged. {_CURE}") from None
        version, answers = (content.get(key) if isinstance(content, dict) else None for key in ("format", "answers"))
        if isinstance(version, int) and version > FORMAT:
            raise PgrlError(f"{path} has format {version}, which is newer than this pgrl-mm. Upgrade it.")
        if version not in (1, FORMAT) or not isinstance(answers, list):
            raise PgrlError(
                f'{path} is not a decisions file: it needs "format": {FORMAT} and a list of "answers". {_CURE}'
            )
        for number, entry in enumerate(answers, 1):
            if fault := _fault(entry):
                raise PgrlError(f"{path} is damaged: answer {number} {fault}. {_CURE}")
        # A person's remarks under other keys travel on. Values that are not text might not be written again.
        return cls([{k: v for k, v in entry.items() if k == "samples" or isinstance(v, str)} for entry in answers])

    def to_json(self) -> dict[str, Any]:
        """In the earliest format that can hold it."""
        plain = all(answer["answer"] in (KEEP, REMOVE) for answer in self.answers)
        return {"format": 1 if plain else FORMAT, "answers": self.answers}

    def merged(self) -> "Decisions":
        """Only the last answer about each sample, with those that say the same in one entry."""
        last = {(answer["class"], key): answer for answer in self.answers for key in answer["samples"]}
        entries: dict[frozenset[tuple[str, str]], dict[str, Any]] = {}
        for (_, key), answer in last.items():
            said = {name: value for name, value in answer.items() if name != "samples"}
            entry = entries.setdefault(frozenset(said.items()), said | {"samples": {}})
            entry["samples"][key] = answer["samples"][key]
        return Decisions(list(entries.values()))

    def in_force(self) -> "Decisions":
        """The last answer about each sample, unless it was withdrawn."""
        return Decisions([answer for answer in self.merged().answers if answer["answer"] != UNDO])

    def match(self, entries: Sequence[Entry], listed: Iterable[Entry] = ()) -> Matches:
        """An answer holds for a sample under its class. It follows a class that was renamed. The last one counts.

        `listed` may hold more of the data, so that a sample that is merely unused is not called gone.
        """
        rows_of: dict[str | None, list[int]] = {}
        for row, entry in enumerate(entries):
            rows_of.setdefault(fingerprint(entry.content), []).append(row)
        labels = [entry.label for entry in entries]
        classes, answers, missing = set(labels), np.full(len(entries), "", object), []
        for answer in self.in_force().answers:
            old, new = answer["class"], answer["label"] if answer["answer"] == RELABEL else None
            for key, name in answer["samples"].items():
                copies = rows_of.get(key, ())
                rows = [row for row in copies if entries[row].label == old or old not in classes]
                rows = rows or [row for row in copies if entries[row].label == new]  # it has been moved already
                if rows and new is not None and new not in classes:
                    raise PgrlError(
                        f"The decisions move {name or key!r} to the class {new!r}, which the data lacks. If that "
                        'class was renamed, change the "label" in the decisions file too.'
                    )
                for row in rows:
                    answers[row], labels[row] = answer["answer"], entries[row].label if new is None else new
                missing += [] if rows else [(key, old, name or key)]
        paths = {entry.path for entry in entries}
        others = {(fingerprint(e.content), e.label) for e in (listed if missing else ()) if e.path not in paths}
        unused = [name for key, label, name in missing if (key, label) in others]
        return Matches(answers, labels, [name for key, label, name in missing if (key, label) not in others], unused)


def _fault(entry: Any) -> str | None:
    if not isinstance(entry, dict) or entry.get("answer") not in (*ANSWERS, UNDO):
        return f'needs an "answer", one of {", ".join(map(json.dumps, (*ANSWERS, UNDO)))}'
    if not isinstance(entry.get("class"), str):
        return 'needs the name of a "class"'
    if entry["answer"] == RELABEL and not isinstance(entry.get("label"), str):
        return 'needs the new "label"'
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
    """Samples that are kept or relabelled join the trusted set, and those that are removed take no part.

    Those that are accused stay, for the defence to complete and repair. The trusted set outranks any answer.
    """
    free, before = dataset.verified_labels < 0, dataset.train.y
    numbers = {name: number for number, name in enumerate(dataset.classes)}
    train = replace(dataset.train, y=np.where(free, [numbers[label] for label in matches.labels], before))
    vouched, removed = matches.of(KEEP, RELABEL) & free, matches.of(REMOVE) & free
    false_labels, planted = matches.of(FALSE_LABELS) & free, matches.of(PLANTED) & free

    def emptied_by(gone: np.ndarray) -> str:
        return name_some(dataset.classes[label] for label in np.setdiff1d(before, train.y[~gone]))

    if names := emptied_by(removed):
        raise PgrlError(f"The decisions remove every sample of {names}. Delete that class from the data instead.")
    notes = matches.describe()
    if names := emptied_by(removed | false_labels | planted):
        notes.append(f"The decisions leave no sound sample of {names}, so the model may never give that answer.")
    added, trusted = train.take(np.flatnonzero(vouched)), dataset.trusted
    return replace(
        dataset,
        train=train,
        trusted=Samples(np.concatenate([trusted.x, added.x]), np.r_[trusted.y, added.y], trusted.paths + added.paths),
        verified_labels=np.where(vouched, train.y, dataset.verified_labels),
        removed=np.flatnonzero(removed),
        false_labels=np.flatnonzero(false_labels),
        planted=np.flatnonzero(planted),
        vouched=len(added),
        answers={
            "matched": int(matches.of(*ANSWERS).sum()),
            "unused": len(matches.unused),
            "unmatched": len(matches.unmatched),
        },
        notes=dataset.notes + notes,
    )
