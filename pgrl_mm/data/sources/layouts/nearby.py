"""The label tables that come with a folder."""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from ....errors import PgrlError
from ...listing import extension_of
from ...vocabulary import decoration, holds_tables, is_bare_split, is_batch, split_named, words
from ..folders import is_media, loose_files, media_below, media_folders, subfolders
from ..hints import NAMES, Hints
from ..manifest import TABLE_EXTENSIONS, Listing, listing_of, read_listing
from ..tables.columnar import COLUMNAR
from ..tables.columns import UnclearLabelError, UnlabelledError
from ..tables.exports import common_voice, hugging_face
from ..tables.finder import Finder
from ..tables.table import MissingFilesError, NotATableError, Table
from .own_labels import table_of_names, table_of_sidecars
from .rival_tables import refuse_versions
from .split_folders import named_as_splits, unwrap

_NOT_LABELS = {"submission", "submit", "prediction", "predictions", "suspects", "skipped", "readme", "license"}
_MOST_OF_A_KIND = 50  # more are one file for each sample, such as captions or boxes
_QUICK_BYTES, _GLANCE_BYTES = 16 * 2**20, 2**14


@dataclass
class Nearby:
    root: Path
    finder: Finder | None = None
    splits: dict[Path, str | None] = field(default_factory=dict)  # every file that was tried, and its split by name
    listings: list[Listing] = field(default_factory=list)
    unlabelled: list[PgrlError] = field(default_factory=list)
    faults: list[PgrlError] = field(default_factory=list)
    naming_files: set[Path] = field(default_factory=set)  # the tables that list samples, with labels or without
    unclear_splits: set[str | None] = field(default_factory=set)  # of the tables that may have labels

    @property
    def may_label(self) -> bool:
        return bool(self.listings or self.faults) or any(isinstance(e, UnclearLabelError) for e in self.unlabelled)

    def raise_fault(self) -> None:
        """For when class folders cannot stand in for a table that could not be read."""
        # A side table's only column is no answer to which of the training table's columns is the label.
        settled = any(t.names_labels or t.split == "train" or "train" not in self.unclear_splits for t in self.listings)
        unclear = [error for error in self.unlabelled if isinstance(error, UnclearLabelError) and not settled]
        if faults := self.faults + unclear:
            raise faults[0]


def read_nearby_tables(given: Path, root: Path, hints: Hints, needed: bool, only_hope: bool) -> Nearby:
    """`root` is the level of `given` that holds the samples.

    Where class folders label them all, tables are not `needed` and only a quick look is taken.
    Where they label none, tables are the `only_hope`, and the folder above is searched too.
    """
    finder, children = Finder(lambda: [root], hints.modality), media_folders(root)
    finder.split_folders = named_as_splits(children)
    nearby = Nearby(root, finder)
    if hints.insists_on(NAMES):
        _add_own_labels(table_of_names(root, hints), finder, hints, nearby)
        return nearby
    levels = [root, *(folder for folder in root.parents if folder.is_relative_to(given))]
    folders = [folder for level in levels for folder in _table_folders(level)]
    for child in children:
        if child in finder.split_folders or is_batch(child.name):
            folders += [*_table_folders(child, 1), *_table_folders(unwrap(child, needs_classes=False), 1)]
    paths = [path for path in _tables_in(folders) if needed or hints.group_column or _is_worth_a_look(path)]
    nearby.splits = {path: _split_of(path, given, paths) for path in paths}
    for path, split in nearby.splits.items():
        _try(path, finder, hints, split, nearby)
    refuse_versions(nearby.listings, given)
    if not any(listing.names_labels for listing in nearby.listings):
        _add_own_labels(table_of_sidecars(root), finder, hints, nearby)
    if only_hope and not nearby.listings and not nearby.faults and any(media_below(root)):
        _look_above(given.absolute(), finder.split_folders, hints, nearby)
    if only_hope and not nearby.listings and hints.layout == NAMES:
        _add_own_labels(table_of_names(root, hints), finder, hints, nearby)
    return nearby


def _add_own_labels(table: Table | None, finder: Finder, hints: Hints, nearby: Nearby) -> None:
    if table is None:
        return
    try:
        listing = listing_of(table, finder, Hints(hints.modality), None, found=True)
    except UnlabelledError:
        return
    except PgrlError as error:
        nearby.faults.append(error)
        return
    # A contest's test files have names too, such as `img_1`.
    classes = {row.label for row in listing.rows if row.split == "train"}
    labelled = {row.split for row in listing.rows if row.label in classes or not classes}
    listing.rows = [row for row in listing.rows if row.split in labelled]
    listing.notes.clear()  # files without a label are counted with their folder
    nearby.listings.append(listing)


def _is_worth_a_look(path: Path) -> bool:
    return _is_small(path) and (
        path.suffix.lower() != ".txt" or bool(split_named(path.stem)) or "split" in words(path.stem)
    )


def _is_small(path: Path) -> bool:
    return path.stat().st_size < _QUICK_BYTES


def _split_of(path: Path, given: Path, others: list[Path]) -> str | None:
    """By the table's name or folder. A lone `test_tubes.csv` is of no split."""
    split = split_named(path.stem)
    if split and (is_bare_split(path.stem) or {split_named(other.stem) for other in others} - {split, None}):
        return split
    return next(filter(None, map(split_named, reversed(path.relative_to(given).parts[:-1]))), None)


def _table_folders(folder: Path, depth: int = 3) -> Iterator[Path]:
    """A folder, and those in it that hold no samples."""
    yield folder
    with suppress(PgrlError):
        for child in subfolders(folder) if depth else ():
            if not any(media_below(child)):
                yield from _table_folders(child, depth - 1)


def _tables_in(folders: list[Path]) -> Iterator[Path]:
    for folder in dict.fromkeys(folders):
        files: list[str] = []
        with suppress(PgrlError):
            files = _without_sidecars(loose_files(folder))
        kinds = [extension_of(file) for file in files]
        crowded = {kind for kind in set(kinds) - set(COLUMNAR) if kinds.count(kind) > _MOST_OF_A_KIND}
        for path in map(Path, files):
            if path.suffix.lower() not in crowded and path.is_file() and not _is_set_aside(path):
                yield path


def _without_sidecars(files: list[str]) -> list[str]:
    """Those that may be tables, which `1.json` and `2.json` beside `1.jpg` and `2.jpg` are not."""
    tables = [file for file in files if extension_of(file) in TABLE_EXTENSIONS]
    samples = {os.path.splitext(file)[0] for file in files if is_media(file)} if len(tables) > 1 else set()
    others = [file for file in tables if os.path.splitext(file)[0] not in samples]
    return others if 2 * (len(tables) - len(others)) > max(2, len(samples)) else tables


def _is_set_aside(path: Path) -> bool:
    by_publisher = common_voice.is_set_aside(path) or hugging_face.is_set_aside(path)
    return by_publisher or bool(_NOT_LABELS & set(words(path.stem)))


def _try(path: Path, finder: Finder, hints: Hints, split: str | None, nearby: Nearby) -> None:
    nearby.naming_files.add(path)
    try:
        nearby.listings.append(read_listing(path, finder, hints, split, found=True))
    except NotATableError as error:
        nearby.naming_files.remove(path)
        if isinstance(error, MissingFilesError) or (hints.path_column and hints.path_column in str(error)):
            nearby.unlabelled.append(error)
    except UnlabelledError as error:
        nearby.unlabelled.insert(len(nearby.unlabelled) if split not in (None, "train") else 0, error)
        nearby.unclear_splits |= {split} if isinstance(error, UnclearLabelError) else set()
    except PgrlError as error:
        if path.suffix.lower() in COLUMNAR or _mentions_a_sample(path, finder):
            nearby.faults.append(error)


def _mentions_a_sample(path: Path, finder: Finder) -> bool:
    """Whether a file that cannot be read is a label table at all. Any bytes are Latin-1, which will do for that."""
    with suppress(OSError), path.open("rb") as stream:
        cells = re.split(r'[,;\t|"\r\n]', stream.read(_GLANCE_BYTES).decode("latin-1").replace("\0", ""))
        return any(finder.find_any(part, path.parent) for cell in cells for part in {cell, *cell.split()[:1]})
    return False


def _look_above(given: Path, split_folders: dict[Path, str], hints: Hints, nearby: Nearby) -> None:
    """For `audio/` beside `metadata/`, or `train/` beside `train.csv`."""
    siblings, is_split = [], is_bare_split(given.name)
    with suppress(PgrlError):
        siblings = [folder for folder in subfolders(given.parent) if folder != given]
    # Other splits are searched too, so that a table of theirs is not matched to files of the same names here.
    rivals = [folder for folder in siblings if is_split and is_bare_split(folder.name)]
    finder, above = Finder(lambda: [given, *rivals], hints.modality), Nearby(given.parent)
    finder.split_folders = split_folders
    paths = list(_tables_in([given.parent, *(folder for folder in siblings if holds_tables(folder.name))]))
    for path in paths:
        if path.suffix.lower() not in COLUMNAR or (_is_small(path) and not decoration(path.stem)):
            _try(path, finder, hints, None if is_split else _split_of(path, given.parent, paths), above)
    nearby.faults += above.faults
    nearby.unlabelled += [error for error in above.unlabelled if not isinstance(error, MissingFilesError)]
    for listing in above.listings:
        listing.rows = [row for row in listing.rows if Path(row.file).is_relative_to(given)]
        nearby.listings += [listing] if listing.rows else []
