"""Choosing how a folder is read. Each of its parts is labelled by class folders, by its files or by tables.

Where two readings are likely, the user is asked.
"""

import os
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable
from pathlib import Path

from ...errors import PgrlError, name_some
from ...modalities.formats import Span
from ...modalities.lookup import MODALITY_BY_EXTENSION
from ...settings import FIRST_READER
from ..class_folders import is_marked
from ..listing import Listing, extension_of, unknown_kinds
from ..vocabulary import are_numbered, is_aside, is_batch, is_container, is_opposite, is_shard, split_named
from . import layouts
from .folders import media_below, media_folders, shown_path, subfolders, walk_files
from .manifest import Manifest, describe
from .masks import without_masks
from .nearby import rows_by_table, split_by_lists, tables_beside, tables_within
from .parts import Part, find_parts, unwrap
from .poisoned_copy import RECORD, TRIGGERED
from .rows import Hints, Row, TwoReadingsError, labels_of

_BY_FOLDERS, _BY_FILES = "class folders", "labels that each file brings"
_NEARLY_ALL, _MOST = 0.9, 0.8


def read_folder(given: Path, hints: Hints, listing: Listing) -> list[Row]:
    """Return a folder's rows, and tell `listing` its root, its layout and what was left out."""
    listing.root, listing.layout, listing.is_folder = given, _BY_FOLDERS, True
    if hints.layout == "plain" and labels_of(rows := layouts.plain(given, listing.notes)):
        return rows
    listing.root = root = unwrap(given, hints.to_train_on, in_split=False)
    parts = find_parts(root, hints)
    rows = _read_parts(given, parts, hints, listing)
    if hints.reader_version == FIRST_READER:
        return rows
    rows = rows if hints.keep_masks else without_masks(rows, listing.notes)
    if hints.to_train_on and hints.layout is None and listing.layout.endswith(_BY_FOLDERS):
        train = _training_rows(rows, hints.modality)
        # Such as `genres/` beside `plots/`, or `photos/` beside `masks/`.
        if len(parts) == 1 and len(labels_of(train)) == 1 < len(media_folders(parts[0].inner)):
            inside = parts[0].inner / Path(str(train[0].file)).relative_to(parts[0].inner).parts[0]
            listing.notes.append(f"Only {inside} holds samples, so the folders beside it are ignored.")
            return read_folder(inside, hints, listing)
        _check_class_folders(train, parts[0])
    return rows


def _read_parts(given: Path, parts: list[Part], hints: Hints, listing: Listing) -> list[Row]:
    root, notes = parts[0].root, {part: list[str]() for part in parts}
    filed = {part: _by_folders(part, hints, notes[part]) for part in parts}
    tables = [] if (root / RECORD).is_file() else _tables(given, filed, hints)
    rows, ways = list[Row](), dict[Part, str]()
    for part in parts:
        if own := _by_files(part, labels_of(filed[part]), tables, hints):
            rows, ways[part] = rows + own, _BY_FILES
        elif _folders_stand(filed[part], tables, hints):
            rows, ways[part] = rows + filed[part], _BY_FOLDERS
            listing.notes += notes[part]
    used = rows_by_table(tables, rows, [part for part in parts if part not in ways])
    if not used and not labels_of(row for row in rows if row.split == parts[0].split or not hints.to_train_on):
        # The one class of a test set may have a name such as `photo`.
        if root != given and not hints.to_train_on and hints.layout != "plain":
            return read_folder(given, hints.model_copy(update={"layout": "plain"}), listing)
        raise _nothing_labelled(parts, tables, hints)
    rows += [row for listed in used.values() for row in listed]
    rows += _unnamed_files(parts, ways, rows)

    listing.layout = " and ".join([*dict.fromkeys(ways.values()), *([describe(list(used), given)] if used else [])])
    listing.notes += [note for table in used for note in table.notes]
    others = [table for table in tables if table not in used and table.is_table]
    rows = _with_details(rows, others)
    if parts[0].folder != root:
        kind, names = "split" if parts[0].fold is None else "fold", name_some(part.folder.name for part in parts)
        listing.layout = f"{kind} folders {names}, with {listing.layout}"
    elif not any(table.divides for table in used) and (divided := split_by_lists(rows, others, listing, hints)):
        return divided
    if unused := [t.path.name for t in others if t.labels.is_named or t.divides or not t.rows]:
        listing.notes.append(f"Took no labels or splits from {name_some(unused)}. To do so, pass that table as data.")
    return rows


def _by_folders(part: Part, hints: Hints, notes: list[str]) -> list[Row]:
    if hints.layout == "subfolders":
        return layouts.innermost_folders(part, notes)
    return layouts.class_folders(part, notes, every_folder=hints.layout == "classes")


def _folders_stand(filed: list[Row], tables: list[Manifest], hints: Hints) -> bool:
    if not labels_of(filed) or hints.wants_a_table:
        return False
    return hints.insists_on("classes") or not any(
        table.is_table and _overrules(table, filed, hints) for table in tables
    )


def _by_files(part: Part, folders: set[str], tables: list[Manifest], hints: Hints) -> list[Row]:
    if hints.layout == "names" and (hints.to_train_on or not (folders or any(table.rows for table in tables))):
        return layouts.file_names(part, hints)
    if hints.insists_on("classes") or any(table.labels.is_named for table in tables):
        return []
    are_shards = not _may_be_classes(folders) or are_numbered(folders) or all(map(str.isdecimal, folders))
    return layouts.sidecars(part) if are_shards or hints.wants_a_table else []


def _tables(given: Path, filed: dict[Part, list[Row]], hints: Hints) -> list[Manifest]:
    lacking = [hints.wants_a_table or not _may_be_classes(labels_of(rows)) for rows in filed.values()]
    tables = tables_within(given, list(filed), hints, needed=any(lacking))
    may_label = any(table.is_table and (table.labels.origin or table.fault) for table in tables)
    if all(lacking) and not may_label and not any(is_marked(f) for part in filed for f in subfolders(part.inner)):
        tables += tables_beside(given, list(filed), hints)
    return tables


def _unnamed_files(parts: list[Part], ways: dict[Part, str], rows: list[Row]) -> list[Row]:
    """A row without a label for each file that nothing has named, so that none is left out unmentioned."""
    root, folders = parts[0].root, [part.folder for part in parts if part not in ways]
    if parts[0].folder != root:
        known = [root / TRIGGERED, *(root / part.folder.relative_to(root).parts[0] for part in parts)]
        folders += [folder for folder in media_folders(root) if folder not in known]
    named = {row.file for row in rows} if folders else ()
    return [Row(shown_path(f, root), None, f) for folder in folders for f in media_below(folder) if f not in named]


def _with_details(rows: list[Row], tables: list[Manifest]) -> list[Row]:
    """Tables that give no labels may still say whose each file is."""
    details: dict[str | None, dict[str, str]] = {}
    for table in tables:
        for row in table.rows:
            guessed = {table.labels.guessed: row.label} if table.labels.guessed and row.label else {}
            details[row.file] = {**guessed, **row.details, **details.get(row.file, {})}
    return [row._replace(details={**details[row.file], **row.details}) if row.file in details else row for row in rows]


def _training_rows(rows: list[Row], modality: str | None) -> list[Row]:
    """Those of the modality that will be read. Empty if that is still to be asked."""
    train = [row for row in rows if row.split == "train" and row.label is not None]
    kinds = [MODALITY_BY_EXTENSION[extension_of(row.path)] for row in train]
    modality = modality or next((kind for kind, count in Counter(kinds).items() if count >= 0.9 * len(train)), None)
    return [row for row, kind in zip(train, kinds, strict=True) if kind == modality]


def _nothing_labelled(parts: list[Part], tables: list[Manifest], hints: Hints) -> PgrlError:
    root = parts[0].root
    faults = [str(table.fault) for table in tables if table.fault and table.path.suffix.lower() != ".txt"]
    if not any(media_below(root)) and (kinds := Counter(map(extension_of, walk_files(root)))):
        return PgrlError(faults[0] if faults else unknown_kinds(str(root), kinds))
    if hints.insists_on("names"):
        return PgrlError(f"layout=names needs file names such as cat.1.jpg or cat_1.jpg, and {root} has none.")
    if hints.wants_a_table:
        fault = f"No table names and labels the files in {root}. Add one, or leave layout and columns unset."
    elif len(parts) > 1:
        fault = (
            f"{root} can be read in two ways. {name_some(part.folder.name for part in parts)} may be splits or folds, "
            "but nothing labels their files: add class folders or a table. Or they are the classes: "
            "--set layout=classes."
        )
    else:
        fault = f"{root} holds no class folders. Put each class in a folder, as in cat/1.jpg, or add a table of labels."
    by_names = "If file names give the classes, --set layout=names, and perhaps label_column=N for the Nth word."
    return (TwoReadingsError if len(parts) > 1 else PgrlError)(" ".join([*faults[:1], fault, by_names]))


def _may_be_classes(folders: Collection[str]) -> bool:
    """False for `images`, `batch1` and `docs`, and for a single folder."""
    return len(folders) > 1 and not all(_is_no_class(name) or is_aside(name) for name in folders)


def _overrules(table: Manifest, filed: list[Row], hints: Hints) -> bool:
    """Whether a table labels the files that these rows have in class folders."""
    by_file = {row.file: row.label for row in filed if row.label is not None}
    pairs = [(by_file[row.file], row.label) for row in table.rows if row.label and row.file in by_file]
    if not pairs:
        may_label = table.holds_samples or (table.fault is not None and hints.to_train_on)
        return may_label and not _may_be_classes(set(by_file.values()))
    folders, labels = (set(names) for names in zip(*pairs, strict=True))
    # Beside `images/`, a table is the publisher's account of the splits too.
    if table.labels.is_named and (table.lies_above or any(isinstance(row.content, Span) for row in table.rows)):
        return True
    if {name.casefold() for name in folders if not name.isdecimal()} & {name.casefold() for name in labels}:
        return False
    has_opposite = any(is_opposite(other, name) for other in set(by_file.values()) for name in folders)
    are_structure = all(map(_is_no_class, folders)) and not has_opposite  # `valid` is a class beside `invalid`
    if len(labels) > 1 and (are_structure or not _may_be_classes(set(by_file.values()))):
        return True
    if not table.labels.is_named or 2 * len(pairs) < len(by_file) or _determines(pairs):
        return False
    # A table may also give finer classes, or say who took a picture. Folders such as `actor_1` do likewise.
    is_finer = _determines((label, folder) for folder, label in pairs)
    if hints.layout is None and not is_finer and (table.labels.is_certain or are_numbered(folders)):
        raise TwoReadingsError(
            f"{table.path.parent} can be read in two ways. Its folders may be the classes, "
            f"{name_some(sorted(folders), 4)}: --set layout=classes. Or {table.path.name} gives them, "
            f"{name_some(sorted(labels), 4)}: --set layout=table."
        )
    return hints.layout == "table"


def _check_class_folders(rows: list[Row], part: Part) -> None:
    """Stop at folders that are seldom the classes: shards, and those that hold the same subfolders."""
    start = len(os.path.join(part.inner, ""))
    sizes = Counter((str(row.label), str(row.file)[start:].rpartition(os.sep)[0]) for row in rows)
    outer = sorted({label for label, _ in sizes})
    if not rows or part.fold is not None or any(map(is_marked, subfolders(part.inner))):
        return
    layout = "classes" if part.folder == part.root else "splits"
    keep = f"If {name_some(outer, 4)} are the classes, --set layout={layout}."
    has_captions = os.path.exists(os.path.splitext(str(rows[0].file))[0] + ".txt")
    if len(outer) > 1 and all(is_shard(name) or (has_captions and name.startswith("000")) for name in outer):
        raise TwoReadingsError(
            f"{part.inner} can be read in two ways. If it holds shards, add a table of labels. {keep}"
        )
    homes, counts = defaultdict(set), Counter[str]()
    for (label, folder), size in sizes.items():
        for name in [name.casefold() for name in folder.split(os.sep)[1:] if not is_container(name)][-1:]:
            homes[name].add(label)
            counts[name] += size
    inner = sorted(name for name, own in homes.items() if len(own) >= min(2, len(outer)))
    if len(inner) < 2 or sum(counts[name] for name in inner) < _MOST * len(rows):
        return
    are_takes = len(outer) > 1 and _are_counted(inner) and not _are_counted(outer)
    if not (are_takes or all(map(is_batch, inner)) or all(map(split_named, inner))):
        raise TwoReadingsError(
            f"The folders in {part.inner} hold the same subfolders, {name_some(inner, 6)}. If those are the classes, "
            f"--set layout=subfolders, or pass one folder if they are versions of one set. {keep}"
        )


def _is_no_class(folder: str) -> bool:
    return is_batch(folder) or bool(split_named(folder))


def _determines(pairs: Iterable[tuple[str, str]]) -> bool:
    """Whether the first of a pair nearly always tells the second."""
    seconds: dict[str, Counter[str]] = defaultdict(Counter)
    for first, second in pairs:
        seconds[first][second] += 1
    agreeing = sum(max(counts.values()) for counts in seconds.values())
    return agreeing >= _NEARLY_ALL * sum(counts.total() for counts in seconds.values())


def _are_counted(names: list[str]) -> bool:
    """Such as speakers, machines and dates."""
    return all(any(map(str.isdigit, name)) for name in names)
