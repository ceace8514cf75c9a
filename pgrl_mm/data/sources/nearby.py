"""The tables that come with a folder: finding them, and choosing those that label it or divide it."""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from ...errors import PgrlError, name_some
from ..listing import Listing, extension_of
from ..vocabulary import decoration, fold_number, holds_tables, is_bare_split, is_batch, split_named, words
from .folders import is_media, loose_files, media_below, media_folders, subfolders
from .layouts import LISTS
from .manifest import TABLE_EXTENSIONS, Manifest, read_manifest
from .parts import Part
from .rows import Hints, Row, labels_of
from .tables.columnar import COLUMNAR, SHARD, is_stale_cache
from .tables.finder import Finder
from .tables.table import NotATableError

_NOT_LABELS = {"submission", "submit", "prediction", "predictions", "suspects", "skipped", "readme", "license"}
# Common Voice's clips that listeners voted down or have not judged, and Speech Commands' lists.
_READ_NEVER_OR_ELSEWHERE = {"invalidated.tsv", "other.tsv", "clip_durations.tsv", *LISTS.values()}
_MOST_OF_A_KIND = 50  # more are one file for each sample, such as captions or boxes
_QUICK_BYTES, _GLANCE_BYTES = 16 * 2**20, 2**14


def tables_within(given: Path, parts: list[Part], hints: Hints, needed: bool) -> list[Manifest]:
    """Read the tables in a folder. Unless they are `needed` for labels, large ones are passed over."""
    root = parts[0].root
    levels = [root, *(folder for folder in root.parents if folder.is_relative_to(given))]
    inner = [f for part in parts for f in (part.folder, part.inner) if f != root]
    inner += [folder for folder in media_folders(root) if is_batch(folder.name) or is_bare_split(folder.name)]
    folders = [f for level in levels for f in _table_folders(level, 3)] + [f for i in inner for f in _table_folders(i)]
    paths = [path for path in _tables_in(folders) if needed or hints.group_column or _is_quick(path)]
    return _read({path: _split_of(path, given, paths) for path in paths}, parts, hints)


def tables_beside(given: Path, parts: list[Part], hints: Hints) -> list[Manifest]:
    """Read the tables outside a folder, as for `audio/` beside `meta/`, or `train/` beside `train.csv`."""
    folders, split = [given.parent], split_named(given.name)
    with suppress(PgrlError):
        folders += [folder for folder in subfolders(given.parent) if holds_tables(folder.name)]
    paths = [path for path in _tables_in(folders) if path.suffix.lower() not in COLUMNAR]
    splits = {path: _split_of(path, given.parent, paths) for path in paths}
    if split:  # the folder is meant whole, and other splits' tables are not about it
        splits = {path: None for path in paths if splits[path] in (None, split)}
    tables = _read(splits, parts, hints)
    for table in tables:
        table.rows = [row for row in table.rows if Path(str(row.file)).is_relative_to(given)]
    return [table for table in tables if table.rows or (table.fault and table.is_table)]


def rows_by_table(tables: list[Manifest], known: list[Row], parts: list[Part]) -> dict[Manifest, list[Row]]:
    """Return the rows that tables have for these parts. `known` are the rows of the other parts."""
    chosen = _with_labels(tables, known) if parts else []
    _refuse_missing_shards(chosen)
    # Each split is read from the tables that are most plainly its own. A table of no split yields to all others.
    best: dict[str, int] = {}
    for table in sorted(chosen, key=lambda t: (not t.labels.is_named, _rank(t))):
        best = dict.fromkeys((row.split for row in table.rows), _rank(table)) | best
    taken = {row.content for table in chosen if table.split for row in table.rows}
    folders, kept = tuple(os.path.join(part.folder, "") for part in parts) if known else "", {}
    for table in chosen:
        splits = {split for split, rank in best.items() if _rank(table) <= rank}
        rows = [row for row in table.rows if row.split in splits and str(row.file).startswith(folders)]
        if rows := [row for row in rows if table.split or row.content not in taken]:
            kept[table] = rows
    _refuse_versions(list(kept))
    return kept


def split_by_lists(rows: list[Row], tables: list[Manifest], listing: Listing, hints: Hints) -> list[Row]:
    """Return the rows as `meta/train.txt` and `meta/test.txt` or a split column divide them, or none if in doubt."""
    lists = {table: split for table in tables if table.rows and (split := table.split or split_named(table.path.stem))}
    lists |= {table: "" for table in tables if table.has_split_column and not hints.reader_version}
    listed = defaultdict(set)
    for table, split in lists.items():
        for row in table.rows:
            listed[row.file].add(row.split if table.has_split_column else split)
    if not listed or any(len(splits) > 1 for splits in listed.values()):
        return []
    has_train, divided = {"train"} in listed.values(), []
    for row in rows:
        if row.file in listed:
            divided.append(row._replace(split=min(listed[row.file])))
        else:
            divided.append(row._replace(label=None) if has_train else row)
    train = [row for row in divided if row.split == "train"]
    if len(train) == len(divided) or labels_of(train) != labels_of(divided):
        return []
    listing.layout += f", split by {name_some(table.path.name for table in lists)}"
    return divided


def _with_labels(tables: list[Manifest], known: list[Row]) -> list[Manifest]:
    """The tables that give labels, the surest first. One that cannot be read stops, unless folders stand in for it."""
    for table in tables:
        if table.fault and table.is_table and not table.rows and not known:
            raise table.fault
    classes, chosen = {label.lstrip("0") for label in labels_of(known)}, list[Manifest]()
    for table in sorted(tables, key=lambda t: (not t.labels.is_named, t.split != "train", not t.split, bool(t.fault))):
        if table.fault and table.rows and not classes:
            raise table.fault
        # A guessed column may hold anything, so it must look like the labels that are known.
        own = {label.lstrip("0") for label in labels_of(table.rows)}
        same_column = not chosen or table.labels.origin in (other.labels.origin for other in chosen)
        if own and (table.labels.is_named or not classes or (own & classes and same_column)):
            chosen.append(table)
            classes |= own
    return chosen


def _table_folders(folder: Path, depth: int = 1) -> Iterator[Path]:
    """A folder, and those in it that hold no samples."""
    yield folder
    with suppress(PgrlError):
        for child in subfolders(folder) if depth else ():
            if not any(media_below(child)):
                yield from _table_folders(child, depth - 1)


def _tables_in(folders: list[Path]) -> Iterator[Path]:
    for folder in dict.fromkeys(folders):
        with suppress(PgrlError):
            files = loose_files(folder)
            samples = {os.path.splitext(file)[0] for file in files if is_media(file)}
            files = [f for f in files if extension_of(f) in TABLE_EXTENSIONS and os.path.splitext(f)[0] not in samples]
            kinds = Counter(kind for kind in map(extension_of, files) if kind not in COLUMNAR)
            for path in map(Path, files):
                is_other = path.name in _READ_NEVER_OR_ELSEWHERE or _NOT_LABELS & set(words(path.stem))
                if kinds[path.suffix.lower()] <= _MOST_OF_A_KIND and path.is_file() and not is_other:
                    yield from () if is_stale_cache(path) else (path,)


def _is_quick(path: Path) -> bool:
    return path.stat().st_size < _QUICK_BYTES and (path.suffix.lower() != ".txt" or bool(split_named(path.stem)))


def _split_of(path: Path, given: Path, others: list[Path]) -> str | None:
    """By the table's name or folder. A lone `test_tubes.csv` is of no split."""
    split = split_named(path.stem)
    if split and (is_bare_split(path.stem) or {split_named(other.stem) for other in others} - {split, None}):
        return split
    return next(filter(None, map(split_named, reversed(path.relative_to(given).parts[:-1]))), None)


def _read(splits: dict[Path, str | None], parts: list[Part], hints: Hints) -> list[Manifest]:
    """A file that cannot be read, and names no sample, counts as no table."""
    root, tables = parts[0].root, []
    finder = Finder(lambda: [root], hints.modality, {part.folder: part.split for part in parts})
    for path, split in splits.items():
        try:
            tables.append(read_manifest(path, finder, hints, root, split))
        except PgrlError as error:
            is_table = path.suffix.lower() in COLUMNAR or _mentions_a_sample(path, finder)
            tables.append(Manifest(path, split, fault=error if is_table else NotATableError(str(error))))
    return tables


def _mentions_a_sample(path: Path, finder: Finder) -> bool:
    with suppress(OSError), path.open("rb") as stream:
        # Any bytes are Latin-1, which will do for this.
        cells = re.split(r'[,;\t|"\r\n]', stream.read(_GLANCE_BYTES).decode("latin-1").replace("\0", ""))
        return any(finder.find_any(part, path.parent) for cell in cells for part in {cell, *cell.split()[:1]})
    return False


def _rank(table: Manifest) -> int:
    """0 for `train.csv` or `train-2.csv`, 1 for `large-train.csv`, and 2 for `extra.csv`."""
    if not table.divides:
        return 2
    name = _series(table)
    is_numbered_part = is_batch(name) and fold_number(name) is None
    return int(bool(split_named(table.path.stem) and decoration(name)) and not is_numbered_part)


def _series(table: Manifest) -> str:
    """A table's name without its split and its shard's number."""
    shard = SHARD.fullmatch(table.path.stem)
    return " ".join(word for word in words(shard[1] if shard else table.path.stem) if not split_named(word))


def _refuse_versions(tables: list[Manifest]) -> None:
    """Versions of a set and rounds of cross-validation hold the same samples, so they must not be joined."""
    homes = {t.path.parents[bool(split_named(t.path.parent.name))] for t in tables if t.holds_samples}
    choices = [t for t in tables if _rank(t) == 1 and (t.holds_samples or fold_number(_series(t)) is not None)]
    series = {_series(table): table.path for table in choices if table.split == "train"}
    if len(versions := homes if len(homes) > 1 else set(series.values())) > 1:
        raise PgrlError(
            f"The folder holds several data sets: {name_some(sorted(path.name for path in versions))}. "
            "Pass a folder with the files of just one."
        )


def _refuse_missing_shards(tables: list[Manifest]) -> None:
    """Shards are often in the order of their classes, so some of them are no sample of the whole."""
    shards = ((table.path, SHARD.fullmatch(table.path.stem)) for table in tables)
    counts = Counter((path.with_stem(f"{shard[1]}-*-of-{shard[3]}"), int(shard[3])) for path, shard in shards if shard)
    for (series, total), count in counts.items():
        if count < total:
            raise PgrlError(
                f"{series} has {total:,} shards, and {total - count:,} of them are missing. "
                "Download the rest. To use only these, take the '-of-' part out of their names."
            )
