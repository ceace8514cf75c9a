"""A table that names samples and gives their labels, and perhaps their splits or folds."""

import os
import shlex
import unicodedata
from collections import Counter
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from ...errors import EncodingError, PgrlError, name_some, suggest
from ...modalities.formats import Span
from ...text import tidy
from ..listing import Entry, Source
from ..vocabulary import SPLIT_NAMES, fold_number, split_named, words
from .folders import shown_path
from .hints import Hints
from .tables.columnar import COLUMNAR, read_columnar
from .tables.columns import Labels, UnlabelledError, choose_labels, choose_path_column, grouping_cells
from .tables.delimited import read_delimited
from .tables.exports import label_studio
from .tables.finder import Finder, folders_near
from .tables.label_checks import list_notes, lookalike_notes
from .tables.records import read_records
from .tables.spans import Spans, find_spans, time_columns
from .tables.table import NotATableError, Table
from .tables.values import refuse_values

_READERS = {
    **dict.fromkeys((".csv", ".tsv", ".tab", ".txt"), read_delimited),
    **dict.fromkeys((".jsonl", ".ndjson", ".json", ".labels"), read_records),
    **dict.fromkeys(COLUMNAR, read_columnar),
}
TABLE_EXTENSIONS = frozenset(_READERS)


class Row(NamedTuple):
    name: str  # as the table has it, or relative to the table if it had to be looked for
    file: str
    label: str
    split: str
    fold: int | None
    details: dict[str, str]
    span: Span | None

    @property
    def content(self) -> str | Span:
        return self.span or self.file


@dataclass(eq=False)
class Listing:
    path: Path
    split: str | None  # the one that the table's name or place gives
    files_in: str  # the column, in words
    labels_in: str
    names_labels: bool  # false if the label column had to be guessed
    embedded: bool
    headed: bool
    divided: bool  # a column gives its rows' splits
    calls_it_label: bool  # the column's name leaves no doubt that it holds the classes
    rows: list[Row] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    time_notes: list[str] = field(default_factory=list)  # on its start and end columns

    @property
    def has_spans(self) -> bool:
        return any(row.span for row in self.rows)

    @property
    def is_per_file(self) -> bool:
        """It is no file, but stands for the samples' names (`*`) or for the files beside them (`*.cls`)."""
        return self.path.stem == "*"

    def lies_above(self, folder: Path) -> bool:
        return not self.path.is_relative_to(folder)

    def shown_name(self, row: Row, root: Path) -> str:
        inside = self.embedded and self._has_distinct_names
        return shown_path(str(self.path / os.path.basename(row.file)) if inside else row.file, root)

    @cached_property
    def _has_distinct_names(self) -> bool:
        """A column of samples may hold only their paths, such as `cat/0.png` and `dog/0.png`."""
        files = {row.file for row in self.rows}
        return len(set(map(os.path.basename, files))) == len(files)

    def add(self, row: Row, source: Source, name: str) -> None:
        name += row.span.fragment if row.span else ""
        source.splits.setdefault(row.split, []).append(Entry(name, row.label, row.content, row.details))
        if row.fold is not None:
            source.folds[name] = row.fold


def describe_tables(listings: list[Listing], root: Path) -> str:
    if listings[0].is_per_file:
        return f"labels in {f'the {kind} files' if (kind := listings[0].path.suffix) else 'the file names'}"
    names = name_some((shown_path(str(listing.path), root) for listing in listings), 4)
    columns = dict.fromkeys(f"files in {listing.files_in}, labels in {listing.labels_in}" for listing in listings)
    return f"the table{'s' * (len(listings) > 1)} {names} ({'; '.join(columns)})"


def read_manifest(path: Path, encoding: str | None = None, hints: Hints | None = None) -> Source:
    """A table that the user named. Only a split column divides it."""
    hints = hints or Hints(encoding=encoding)
    listing = read_listing(path, Finder(lambda: folders_near(path), hints.modality), hints)
    check_labels([listing])
    source = Source(
        str(path), {}, path.parent, listing.time_notes + listing.notes, describe_tables([listing], path.parent)
    )
    for row in listing.rows:
        listing.add(row, source, listing.shown_name(row, path.parent) if listing.embedded else row.name)
    return source


def read_listing(path: Path, finder: Finder, hints: Hints, split: str | None = None, found: bool = False) -> Listing:
    """`found` says that the table was come upon in a folder, where its `split` and its files' places count too."""
    table = None
    try:
        table = _READERS[path.suffix.lower()](path, finder, hints)
        return listing_of(label_studio.without_bookkeeping(table), finder, hints, split, found)
    except EncodingError as error:
        raise EncodingError(f"{error} Or name its code page, such as --set encoding=cp1252.") from error
    except NotATableError:
        refuse_values(path, table)
        raise


def listing_of(table: Table, finder: Finder, hints: Hints, split: str | None, found: bool) -> Listing:
    path = table.path
    if not table.rows:
        raise UnlabelledError(f"{path} lists no samples.")
    column = choose_path_column(table, finder, hints, must_exist=found)
    times = [] if hints.first_reader else time_columns(table, column)[1]
    unneeded = Labels(["-"] * len(table.rows), "", False)
    labels = choose_labels(table, column, hints, times) if hints.needs_labels else unneeded
    if found and set(labels.names) == {"-1"}:
        raise UnlabelledError(f"{path} hides its labels: they are all -1.")
    cells = table.column(column)
    exact = not found and table.is_standard(column, labels.column) and finder.are_exact(cells, path.parent)
    split_cells, fold_cells = grouping_cells(table, exact, labels.column)
    meanings = {cell: split_named(cell) for cell in set(split_cells)}
    splits = [meanings[cell] or _no_split(cell, table, i) for i, cell in enumerate(split_cells)]
    likeliest = split or split_named(path.stem) or "train"
    clues = zip([own or likeliest for own in splits], labels.names, fold_cells, strict=True)
    located = finder.locate(table, column, list(clues))

    plain = labels.column in table.class_columns or words(labels.origin)[:1] in (("label",), ("labels",), ("class",))
    listing = Listing(
        path,
        split,
        table.title(column),
        labels.origin,
        labels.named,
        column in table.embedded,
        table.headed,
        any(splits),
        plain,
    )
    files = [os.path.normpath(file) if found else file for _, file in located]
    spans = Spans() if hints.first_reader else find_spans(table, column, files)
    listing.time_notes += spans.notes
    listing.notes += labels.notes
    rows = []
    details = table.details(without=(column, labels.column))
    for i, ((name, file), label, own, fold) in enumerate(zip(located, labels.names, splits, fold_cells, strict=True)):
        by_place = finder.split_of(file) if found else None
        number = int(fold) if fold.isdecimal() else fold_number(fold or os.path.basename(os.path.dirname(file)))
        side, span = own or split or by_place or "train", spans.of_rows[i] if spans.of_rows else None
        rows.append(Row(name, files[i], label, side, None if exact else number, details[i], span))
    _keep_valid_rows(listing, rows, table, labels)
    return listing


def _no_split(cell: str, table: Table, row: int) -> str:
    if name := tidy(cell).casefold():
        raise PgrlError(f"{table.where(row)} has the unknown split {name!r}. {suggest(name, SPLIT_NAMES)}")
    return ""


def _keep_valid_rows(listing: Listing, rows: list[Row], table: Table, labels: Labels) -> None:
    labelled_splits = {row.split for row in rows if row.label}
    seen: dict[tuple[str, str, Span | None], int] = {}
    repeats = unlabelled = 0
    for i, row in enumerate(rows):
        if row.name and not row.label and (labels.may_lack or (labelled_splits and row.split not in labelled_splits)):
            unlabelled += 1
            continue
        if not row.name or not row.label:
            kind = PgrlError if labelled_splits else UnlabelledError
            fault = f"{table.where(i)} has no {'label' if row.name else 'path'}. Fill it in or delete the row."
            if row.name and labelled_splits and labels.column is not None:
                fault += f" To leave such rows out, --set label_column={shlex.quote(table.header[labels.column])}."
            raise kind(fault)
        if "\n" in row.name + row.label or "\r" in row.name + row.label:
            raise PgrlError(f"{table.where(i)} has a line break inside a path or label. Is a quote left open?")
        if any(unicodedata.category(character) == "Cc" for character in row.label):
            raise PgrlError(f"{table.where(i)} has a control character in the label {row.label!r}. Remove it.")
        first = seen.setdefault((row.split, row.name, row.span), i)
        if rows[first].label != row.label:
            raise PgrlError(
                f"{table.where(i)} calls {row.name!r} {row.label!r}, "
                f"but {table.unit} {table.rows[first][0]} calls it {rows[first].label!r}."
            )
        if first == i:
            listing.rows.append(row)
        else:
            repeats += 1
    if not listing.rows:
        raise UnlabelledError(f"{table.path} gives none of its samples a label.")
    if repeats:
        listing.notes.append(f"Ignored {repeats:,} repeated rows in {table.path}.")
    if unlabelled:
        listing.notes.append(f"Ignored {unlabelled:,} rows without a label in {table.path}.")


def check_labels(listings: list[Listing]) -> None:
    """For the tables that are going to be used."""
    counts = Counter(row.label for listing in listings for row in listing.rows)
    # -1 is the usual way to say "no label", but it is a class beside 1, and may be one beside 0 and 1.
    signed = set(counts) <= {"-1", "0", "1"} and (not counts["0"] or 2 * counts["-1"] >= min(counts["0"], counts["1"]))
    for listing in listings:
        if counts["-1"] and counts["0"] and "-2" not in counts:
            _settle_minus_one(listing, is_class=signed or listing.path.suffix.lower() not in COLUMNAR)
        labels = {row.label for row in listing.rows}
        listing.notes += [*lookalike_notes(labels, listing.path), *list_notes(labels, listing.path)]


def _settle_minus_one(listing: Listing, is_class: bool) -> None:
    others = [row for row in listing.rows if row.label != "-1"]
    if count := len(listing.rows) - len(others):
        if is_class:
            listing.notes.append(f"-1 in {listing.path} counts as a class. If it means no label, delete those rows.")
        else:
            listing.rows = others
            listing.notes.append(f"Ignored {count:,} rows of {listing.path} whose label is -1, which means none.")
