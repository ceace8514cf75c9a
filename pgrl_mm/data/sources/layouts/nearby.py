"""The label tables that come with a folder."""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from ....errors import PgrlError, name_some
from ...listing import extension_of
from ...vocabulary import decoration, holds_tables, is_bare_split, is_batch, split_named, words
from ..folders import loose_files, media_below, media_folders, subfolders
from ..hints import Hints
from ..manifest import TABLE_EXTENSIONS, Listing, read_listing
from ..tables.columns import UnclearLabelError, UnlabelledError
from ..tables.finder import Finder
from ..tables.table import NotATableError
from .split_folders import named_as_splits, unwrap

_NOT_LABELS = {"submission", "submit", "prediction", "predictions", "suspects", "skipped", "readme", "license"}
_MOST_OF_A_KIND = 50  # more are one file for each sample, such as captions or boxes
_QUICK_BYTES, _GLANCE_BYTES = 16 * 2**20, 2**14


@dataclass
class Nearby:
    root: Path
    listings: list[Listing] = field(default_factory=list)
    unlabelled: list[PgrlError] = field(default_factory=list)
    faults: list[PgrlError] = field(default_factory=list)

    def raise_fault(self) -> None:
        """For when class folders cannot stand in for a table that could not be read."""
        unclear = [error for error in self.unlabelled if isinstance(error, UnclearLabelError) and not self.listings]
        if faults := self.faults + unclear:
            raise faults[0]


def read_nearby_tables(given: Path, root: Path, hints: Hints, needed: bool, only_hope: bool) -> Nearby:
    """`root` is the level of `given` that holds the samples.

    Where class folders label them all, tables are not `needed` and only a quick look is taken.
    Where they label none, tables are the `only_hope`, and the folder above is searched too.
    """
    nearby, children = Nearby(root), media_folders(root)
    finder = Finder(lambda: [root], hints.modality)
    finder.split_folders = named_as_splits(children)
    levels = [root, *(folder for folder in root.parents if folder.is_relative_to(given))]
    folders = [folder for level in levels for folder in _table_folders(level)]
    for child in children:
        if child in finder.split_folders or is_batch(child.name):
            folders += [*_table_folders(child, 1), *_table_folders(unwrap(child, needs_classes=False), 1)]
    paths = [path for path in _tables_in(folders) if needed or _is_worth_a_look(path)]
    for path in paths:
        _try(path, finder, hints, _split_of(path, given, paths), nearby)
    _refuse_versions(nearby.listings, given)
    if only_hope and not nearby.listings and not nearby.faults and any(media_below(root)):
        _look_above(given.absolute(), finder.split_folders, hints, nearby)
    return nearby


def _is_worth_a_look(path: Path) -> bool:
    return _is_small(path) and (path.suffix.lower() != ".txt" or is_bare_split(path.stem))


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
            files = [file for file in loose_files(folder) if extension_of(file) in TABLE_EXTENSIONS]
        kinds = [extension_of(file) for file in files]
        crowded = {kind for kind in set(kinds) - {".parquet"} if kinds.count(kind) > _MOST_OF_A_KIND}
        for path in map(Path, files):
            if path.suffix.lower() not in crowded and not _NOT_LABELS & set(words(path.stem)) and path.is_file():
                yield path


def _try(path: Path, finder: Finder, hints: Hints, split: str | None, nearby: Nearby) -> None:
    try:
        nearby.listings.append(read_listing(path, finder, hints, split, found=True))
    except NotATableError as error:
        if hints.path_column and hints.path_column in str(error):
            nearby.unlabelled.append(error)
    except UnlabelledError as error:
        nearby.unlabelled.insert(len(nearby.unlabelled) if split not in (None, "train") else 0, error)
    except PgrlError as error:
        if path.suffix.lower() == ".parquet" or _mentions_a_sample(path, finder):
            nearby.faults.append(error)


def _mentions_a_sample(path: Path, finder: Finder) -> bool:
    """Whether a file that cannot be read is a label table at all. Any bytes are Latin-1, which will do for that."""
    with suppress(OSError), path.open("rb") as stream:
        cells = re.split(r'[,;\t|"\r\n]', stream.read(_GLANCE_BYTES).decode("latin-1").replace("\0", ""))
        return any(finder.find_any(part, path.parent) for cell in cells for part in {cell, *cell.split()[:1]})
    return False


def _refuse_versions(listings: list[Listing], given: Path) -> None:
    """Hugging Face keeps each version of a data set in a folder of its own."""
    homes = {listing.path.parent for listing in listings if listing.embedded}
    versions = {os.path.relpath(home.parent if split_named(home.name) else home, given) for home in homes}
    if len(versions) > 1:
        raise PgrlError(f"{given} holds several data sets: {name_some(sorted(versions))}. Pass one of these folders.")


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
        if path.suffix.lower() != ".parquet" or (_is_small(path) and not decoration(path.stem)):
            _try(path, finder, hints, None if is_split else _split_of(path, given.parent, paths), above)
    nearby.faults += above.faults
    nearby.unlabelled += above.unlabelled
    for listing in above.listings:
        listing.rows = [row for row in listing.rows if Path(row.file).is_relative_to(given)]
        nearby.listings += [listing] if listing.rows else []
