"""What every reader is told, the table that it returns, and the one place that checks it."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from ...errors import PgrlError, name_some
from ...modalities.formats import Content, file_of
from ...plurals import counted
from ...settings import Settings
from ..listing import Entry, Listing
from ..vocabulary import is_placeholder


class TwoReadingsError(PgrlError):
    """Folders may be the classes, or something else."""


class Hints(Settings):
    """A run's settings, and what a source is read for."""

    # The layout and the columns describe the data to train on. They apply to another source only where they fit.
    to_train_on: bool = False
    needs_labels: bool = True

    @property
    def wants_a_table(self) -> bool:
        return self.to_train_on and (self.layout in ("table", "names") or bool(self.label_column and not self.layout))

    def insists_on(self, layout: str) -> bool:
        return self.to_train_on and self.layout == layout


class Row(NamedTuple):
    path: str  # as shown to the user
    label: str | None  # None if it has none
    content: Content  # a file, a span of one, or an array
    split: str = "train"
    fold: int | None = None
    details: Mapping[str, str] = {}  # its other cells, among which may be its group
    where: str = ""  # its place in a table, for messages
    position: int | None = None  # in data that was passed in memory

    @property
    def file(self) -> str | None:
        return file_of(self.content)


def labels_of(rows: Iterable[Row]) -> set[str]:
    return {row.label for row in rows if row.label is not None}


def without_minus_one(rows: list[Row]) -> list[Row]:
    """Return the rows with -1 as "no label". It stays a class beside 1 or -2, or as a common third to 0 and 1."""
    counts = Counter(row.label for row in rows if row.where and row.label)
    is_signed = set(counts) <= {"-1", "0", "1"} and 2 * counts["-1"] >= min(counts["0"], counts["1"])
    if is_signed or not counts["0"] or counts["-2"]:
        return rows
    return [row._replace(label=None) if row.label == "-1" and row.where else row for row in rows]


def fill(listing: Listing, rows: Sequence[Row]) -> None:
    """Check the rows, add those with a label to the source's splits, and note what was left out."""
    hidden, seen = _splits_without_labels(rows), dict[tuple[str, str], Row]()
    unlabelled, repeats = [], 0
    for row in rows:
        if row.label is None or row.split in hidden:
            unlabelled.append(row.path)
        elif (first := seen.setdefault((row.split, row.path), row)) is not row:
            _refuse_conflict(first, row)
            repeats += 1
        else:
            entry = Entry(row.path, row.label, row.content, row.details, row.position)
            listing.splits.setdefault(row.split, []).append(entry)
            if row.fold is not None:
                listing.folds[row.path] = row.fold
    if not listing.splits:
        raise PgrlError(f"{listing.name} gives none of its samples a label.")
    if unlabelled:
        count = counted(len(unlabelled), "sample")
        listing.notes.append(f"Ignored {count} of {listing.name} without a label, such as {unlabelled[0]!r}.")
    if repeats:
        listing.notes.append(f"Ignored {counted(repeats, 'repeated row')} in {listing.name}.")
    listing.notes += _check_written_labels([row for row in seen.values() if row.where], listing.name)


def _splits_without_labels(rows: Sequence[Row]) -> set[str]:
    """A contest's test set has a stand-in for every label, such as -1 or a folder `unknown`."""
    labels = defaultdict(set)
    for row in rows:
        if row.label is not None:
            labels[row.split].add(row.label)
    classes = labels.pop("train", set())
    return {split for split, own in labels.items() if classes and not own & classes and all(map(is_placeholder, own))}


def _refuse_conflict(first: Row, row: Row) -> None:
    if first.label != row.label:
        raise PgrlError(
            f"{row.where}, calls {row.path!r} {row.label!r}, but {first.where}, calls it {first.label!r}. "
            "Mend one of them, or pass just the right table as data."
        )


def _check_written_labels(rows: list[Row], name: str) -> Iterator[str]:
    """Refuse labels that cannot be classes, and yield notes on those that may not be meant as classes."""
    places, spellings = {str(row.label): row.where for row in reversed(rows)}, defaultdict(list)
    for label in sorted(labels := set(places)):
        if re.search(r"[\x00-\x1f\x7f-\x9f]", label):
            raise PgrlError(f"{places[label]}, has a control character in the label {label!r}. Is a quote left open?")
        spellings[label.casefold().strip('"').removesuffix(".0").lstrip("0")].append(label)
    parts = {label: frozenset(re.findall(r"""[^\s,;|+/&\[\]{}'"]+""", label)) for label in sorted(labels)}
    orders = Counter(parts.values())
    lists = [label for label, own in parts.items() if len(own) > 1 and own & labels]
    if reordered := [label for label in lists if orders[parts[label]] > 1]:
        raise PgrlError(
            f"{name} has several labels in a cell, such as {name_some(reordered, 2)}. A sample can have only one. "
            "Keep one for each sample; or, if these are classes, join their words with underscores."
        )
    if lists := [label for label in lists if parts[label] <= labels]:
        yield f"{name_some(lists, 3)} in {name} may be several labels in a cell. Each counts as a class of its own."
    if {"-1", "0"} <= labels and "-2" not in labels:
        yield f"-1 in {name} counts as a class. If it means no label, leave those samples out."
    for alike in spellings.values():
        if len(alike) > 1:
            yield f"{name_some(alike)} in {name} count as different classes. A typo?"
