"""A table that names samples, and perhaps gives their labels, splits, folds and spans."""

import os
import shlex
from dataclasses import dataclass, field
from pathlib import Path

from ...errors import EncodingError, PgrlError, name_some, suggest
from ...settings import FIRST_READER
from ...text import tidy
from ..vocabulary import SPLIT_NAMES, fold_number, split_named
from .folders import shown_path
from .rows import Hints, Row
from .tables.columnar import COLUMNAR, read_columnar
from .tables.columns import Labels, UnclearLabelError, choose_labels, choose_path_column, split_and_fold_cells
from .tables.delimited import read_delimited
from .tables.exports import without_bookkeeping
from .tables.finder import Finder
from .tables.records import read_records
from .tables.spans import find_spans, time_columns
from .tables.table import LABEL_NAMES, PATH_NAMES, NotATableError, Table, number_in

_READERS = {
    **dict.fromkeys((".csv", ".tsv", ".tab", ".txt"), read_delimited),
    **dict.fromkeys((".jsonl", ".ndjson", ".json", ".labels"), read_records),
    **dict.fromkeys(COLUMNAR, read_columnar),
}
TABLE_EXTENSIONS = frozenset(_READERS)


@dataclass(eq=False)
class Manifest:
    path: Path
    split: str | None = None  # the one that the table's name or place gives
    rows: list[Row] = field(default_factory=list)
    files_in: str = ""  # the column, in words
    labels: Labels = field(default_factory=Labels)
    holds_samples: bool = False
    has_split_column: bool = False
    lies_above: bool = False  # the level of the folder that holds the samples
    notes: list[str] = field(default_factory=list)
    fault: PgrlError | None = None  # why a table that was come upon gives no labels

    @property
    def is_table(self) -> bool:
        """False for a file that was come upon, and lists no samples."""
        return not isinstance(self.fault, NotATableError)

    @property
    def divides(self) -> bool:
        return bool(self.split) or self.has_split_column


def describe(manifests: list[Manifest], root: Path) -> str:
    """Say which tables and columns were read."""
    names = name_some((shown_path(str(manifest.path), root) for manifest in manifests), 4)
    columns = dict.fromkeys(f"files in {m.files_in}, labels in {m.labels.origin}" for m in manifests)
    return f"the table{'s' * (len(manifests) > 1)} {names} ({'; '.join(columns)})"


def read_manifest(
    path: Path, finder: Finder, hints: Hints, root: Path | None = None, split: str | None = None
) -> Manifest:
    """Read a table into rows.

    With a `root`, the table was come upon in that folder. It may then lack labels, and its rows' splits may also come
    from `split` or from where their files lie. A table that the user named is divided only by its columns.
    """
    table = _open(path, finder, hints)
    column = choose_path_column(table, finder, hints, must_exist=root is not None)
    manifest = Manifest(path, split, files_in=table.title(column), holds_samples=column in table.embedded)
    manifest.lies_above = root is not None and not path.is_relative_to(root)
    times = None if hints.reader_version == FIRST_READER else time_columns(table, column)
    try:
        manifest.labels = choose_labels(table, column, hints, times[:2] if times else ())
    except UnclearLabelError as error:
        if root is None:
            raise
        manifest.fault = error
    labels, cells = manifest.labels, table.column(column)
    names = labels.names or [""] * len(cells)
    is_standard = column in table.named(PATH_NAMES) and labels.column in table.named(LABEL_NAMES)
    # Earlier releases divided such a table only by a plainly named column of splits.
    is_exact = bool(hints.reader_version) and not root and is_standard and finder.are_exact(cells, path.parent)
    split_cells, folds = split_and_fold_cells(table, is_exact, labels.column)
    splits = [_split_of(cell, table.where(i)) for i, cell in enumerate(split_cells)]
    manifest.has_split_column = any(splits)
    likeliest = split or split_named(path.stem) or "train"
    located = finder.locate(table, column, [own or likeliest for own in splits], names)
    files = [os.path.normpath(file) if root else file for _, file in located]
    spans = find_spans(table, times, files, manifest.notes) if times else [None] * len(files)
    details = table.details(without=(column, labels.column))
    shown = _shown_names(manifest, files, root) if root or manifest.holds_samples else [name for name, _ in located]
    for i, (file, span) in enumerate(zip(files, spans, strict=True)):
        if not cells[i].strip():
            raise PgrlError(f"{table.where(i)}, has no path. Fill it in or delete the row.")
        side = splits[i] or split or finder.split_of(file) or "train"
        folder = os.path.basename(os.path.dirname(file))
        fold = None if is_exact else _fold(folds[i], folder)
        name = shown[i] + (span.fragment if span else "")
        manifest.rows.append(Row(name, names[i] or None, span or file, side, fold, details[i], table.where(i)))
    _refuse_gaps(manifest, table)
    return manifest


def _open(path: Path, finder: Finder, hints: Hints) -> Table:
    try:
        table = without_bookkeeping(_READERS[path.suffix.lower()](path, finder, hints))
    except EncodingError as error:
        raise EncodingError(f"{error} Or name its code page, such as --set encoding=cp1252.") from error
    if not table.rows:
        raise NotATableError(f"{path} lists no samples.")
    return table


def _split_of(cell: str, where: str) -> str | None:
    if not (split := split_named(cell)) and (name := tidy(cell).casefold()):
        raise PgrlError(f"{where}, has the unknown split {name!r}. {suggest(name, SPLIT_NAMES)}")
    return split


def _fold(cell: str, folder: str) -> int | None:
    number = number_in(cell)
    return int(number) if number is not None and number.is_integer() and number >= 0 else fold_number(cell or folder)


def _shown_names(manifest: Manifest, files: list[str], root: Path | None) -> list[str]:
    """Samples that lie in a table are shown as if it were their folder."""
    home = root or manifest.path.parent
    if manifest.holds_samples and len(set(map(os.path.basename, files))) == len(set(files)):
        files = [str(manifest.path / os.path.basename(file)) for file in files]
    return [shown_path(file, home) for file in files]


def _refuse_gaps(manifest: Manifest, table: Table) -> None:
    """A whole split may lack labels, but a single row that does is more likely a slip."""
    labelled = {row.split for row in manifest.rows if row.label}
    for row in manifest.rows:
        if not row.label and row.split in labelled and not manifest.labels.may_lack:
            column = shlex.quote(table.header[manifest.labels.column or 0])
            raise PgrlError(
                f"{row.where}, has no label. Fill it in or delete the row. "
                f"To leave such rows out, --set label_column={column}."
            )
