"""Choosing how a folder is read. Each of its parts is labelled by class folders, by its files or by tables."""

from collections import Counter
from dataclasses import replace
from pathlib import Path

from ...errors import PgrlError, name_some
from ...modalities.lookup import MODALITY_BY_EXTENSION
from ..class_folders import is_marked
from ..listing import Listing, extension_of, unknown_kinds
from ..vocabulary import are_numbered
from . import layouts
from .doubts import check_class_folders, may_be_classes, overrules
from .folders import media_below, media_folders, shown_path, subfolders, walk_files
from .hints import CLASSES, NAMES, PLAIN, SUBFOLDERS, Hints, TwoReadingsError
from .manifest import Manifest, describe
from .masks import without_masks
from .nearby import rows_by_table, split_by_lists, tables_beside, tables_within
from .parts import Part, find_parts, unwrap
from .poisoned_copy import RECORD, TRIGGERED
from .rows import Row, labels_of

_BY_FOLDERS, _BY_FILES = "class folders", "labels that each file brings"


def read_folder(given: Path, hints: Hints, source: Listing) -> list[Row]:
    """Return a folder's rows, and tell `source` its root, its layout and what was left out."""
    source.root, source.layout, source.is_folder = given, _BY_FOLDERS, True
    if hints.layout == PLAIN and labels_of(rows := layouts.plain(given, source.notes)):
        return rows
    source.root = root = unwrap(given, hints.to_train_on, in_split=False)
    parts = find_parts(root, hints)
    rows = _read_parts(given, parts, hints, source)
    if hints.first_reader:
        return rows
    rows = rows if hints.keep_masks else without_masks(rows, source.notes)
    if hints.to_train_on and hints.layout is None and source.layout.endswith(_BY_FOLDERS):
        train = _training_rows(rows, hints.modality)
        # Such as `genres/` beside `plots/`, or `photos/` beside `masks/`.
        if len(parts) == 1 and len(labels_of(train)) == 1 < len(media_folders(parts[0].inner)):
            inside = parts[0].inner / Path(str(train[0].file)).relative_to(parts[0].inner).parts[0]
            source.notes.append(f"Only {inside} holds samples, so the folders beside it are ignored.")
            return read_folder(inside, hints, source)
        check_class_folders(train, parts[0])
    return rows


def _read_parts(given: Path, parts: list[Part], hints: Hints, source: Listing) -> list[Row]:
    root, notes = parts[0].root, {part: list[str]() for part in parts}
    filed = {part: _by_folders(part, hints, notes[part]) for part in parts}
    tables = [] if (root / RECORD).is_file() else _tables(given, filed, hints)
    rows, ways = list[Row](), dict[Part, str]()
    for part in parts:
        if own := _by_files(part, labels_of(filed[part]), tables, hints):
            rows, ways[part] = rows + own, _BY_FILES
        elif _folders_stand(filed[part], tables, hints):
            rows, ways[part] = rows + filed[part], _BY_FOLDERS
            source.notes += notes[part]
    used = rows_by_table(tables, rows, [part for part in parts if part not in ways])
    if not used and not labels_of(row for row in rows if row.split == parts[0].split or not hints.to_train_on):
        # The one class of a test set may have a name such as `photo`.
        if root != given and not hints.to_train_on and hints.layout != PLAIN:
            return read_folder(given, replace(hints, layout=PLAIN), source)
        raise _nothing_labelled(parts, tables, hints)
    rows += [row for listed in used.values() for row in listed]
    rows += _unnamed_files(parts, ways, rows)

    source.layout = " and ".join([*dict.fromkeys(ways.values()), *([describe(list(used), given)] if used else [])])
    source.notes += [note for table in used for note in table.notes]
    others = [table for table in tables if table not in used and table.is_table]
    rows = _with_details(rows, others)
    if parts[0].folder != root:
        kind, names = "split" if parts[0].fold is None else "fold", name_some(part.folder.name for part in parts)
        source.layout = f"{kind} folders {names}, with {source.layout}"
    elif not any(table.divides for table in used) and (divided := split_by_lists(rows, others, source, hints)):
        return divided
    if unused := [t.path.name for t in others if t.labels.is_named or t.divides or not t.rows]:
        source.notes.append(f"Took no labels or splits from {name_some(unused)}. To do so, pass that table as data.")
    return rows


def _by_folders(part: Part, hints: Hints, notes: list[str]) -> list[Row]:
    if hints.layout == SUBFOLDERS:
        return layouts.innermost_folders(part, notes)
    return layouts.class_folders(part, notes, every_folder=hints.layout == CLASSES)


def _folders_stand(filed: list[Row], tables: list[Manifest], hints: Hints) -> bool:
    if not labels_of(filed) or hints.wants_a_table:
        return False
    return hints.insists_on(CLASSES) or not any(table.is_table and overrules(table, filed, hints) for table in tables)


def _by_files(part: Part, folders: set[str], tables: list[Manifest], hints: Hints) -> list[Row]:
    if hints.layout == NAMES and (hints.to_train_on or not (folders or any(table.rows for table in tables))):
        return layouts.file_names(part, hints)
    if hints.insists_on(CLASSES) or any(table.labels.is_named for table in tables):
        return []
    are_shards = not may_be_classes(folders) or are_numbered(folders) or all(map(str.isdecimal, folders))
    return layouts.sidecars(part) if are_shards or hints.wants_a_table else []


def _tables(given: Path, filed: dict[Part, list[Row]], hints: Hints) -> list[Manifest]:
    lacking = [hints.wants_a_table or not may_be_classes(labels_of(rows)) for rows in filed.values()]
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
    if hints.insists_on(NAMES):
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
