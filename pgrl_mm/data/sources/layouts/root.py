"""Reading a data set from its root folder: each part is labelled by class folders or by a table."""

import os
import shlex
from collections import Counter, defaultdict
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from ....errors import PgrlError, name_some
from ....modalities.formats import Span
from ...listing import Source, extension_of, unknown_kinds
from ...vocabulary import is_batch, split_named, words
from ..folders import media_below, media_folders, shown_path, walk_files
from ..hints import CLASSES, NAMES, PLAIN, SPLITS, TABLE, Hints
from ..manifest import Listing, Row, check_labels, describe_tables
from ..poisoned_copy import RECORD, TRIGGERED
from ..tables.exports.edge_impulse import refuse_own_samples
from ..tables.exports.hugging_face import refuse_missing_shards
from .caveats import caveats_about
from .details import add_details
from .levels import check_class_level, class_folder, leave_out_masks, of_one_modality
from .nearby import Nearby, read_nearby_tables
from .own_labels import names_advice
from .parts import Part, find_parts, has_bare_folds
from .plain import read_plain_folder
from .rival_tables import keep_plainest
from .split_folders import unwrap
from .split_lists import split_by_lists

_CONSISTENT = 0.9


def read_folder(given: Path, hints: Hints) -> Source:
    if hints.layout == PLAIN and (source := read_plain_folder(given)).entries():
        return source
    root = unwrap(given, hints.to_train_on, in_split=False)
    source = Source(str(given), {}, root, is_folder=True)
    parts, tables = find_parts(root, hints), Nearby(root)
    if not hints.insists_on(CLASSES) and not (root / RECORD).is_file():
        by_folders = [part.named_as_classes and not hints.wants_a_table for part in parts]
        tables = read_nearby_tables(given, root, hints, needed=not all(by_folders), only_hope=not any(by_folders))
    if not tables.may_label and has_bare_folds(parts):
        parts = find_parts(root, hints, with_folds=False)
    standing = [part for part in parts if part.entries and not _overruled(part, tables, given, hints)]
    if not any(part.named_as_classes and part.split == parts[0].split for part in standing):
        tables.raise_fault()
    standing = [part for part in standing if not _is_unlabelled(part, standing, tables)]

    for part in standing:
        source.splits.setdefault(part.split, []).extend(part.entries)
        source.notes += [*part.notes, *caveats_about(part, hints)]
        source.folds |= {entry.path: part.fold for entry in part.entries if part.fold is not None}
    if len(standing) < len(parts):
        refuse_missing_shards(tables.splits)
        source.notes += keep_plainest(tables.listings)
        check_labels(tables.listings)
    used = _add_table_rows(source, tables, [p.folder for p in parts if p not in standing] if standing else None)
    lacks_train = hints.to_train_on and parts[0].split == "train" and not source.split("train") and not used
    if not source.entries() or lacks_train or (hints.wants_a_table and not used):
        # The one class of a test set may have a name such as `photo`.
        if root != given and not hints.to_train_on and (source := read_plain_folder(given)).entries():
            return source
        raise _nothing_labelled(root, parts, tables, hints)
    _account(source, parts, standing, tables, used)
    if not hints.first_reader:
        masks = [] if hints.keep_masks else leave_out_masks(source)
        source.notes += masks
        if (
            hints.to_train_on
            and not used
            and hints.layout is None
            and (inside := _settle_level(source, standing, masks, hints))
        ):
            return inside
    lists = split_by_lists(source, tables, used, hints) if parts[0].folder == root else []
    if unused := [
        t.path.name for t in tables.listings if t.names_labels and t not in used and t.path.name not in lists
    ]:
        cure = " The folders give the labels; layout=table would change that." if standing else ""
        source.notes.append(f"Ignored the tables {name_some(unused)}.{cure}")
    if hints.insists_on(CLASSES) or hints.insists_on(NAMES):
        with suppress(PgrlError):  # no table has been looked at yet, and none may stop these layouts
            tables = read_nearby_tables(given, root, replace(hints, layout=None), needed=False, only_hope=False)
    add_details(source, tables, used, hints)
    return source


def _settle_level(source: Source, parts: list[Part], masks: list[str], hints: Hints) -> Source | None:
    """Checks that the classes are where they were taken to be. Gives another source if all lies in one of them."""
    train = of_one_modality(source.split("train"), hints.modality)
    lone = len({entry.label for entry in train}) == 1
    if len(parts) == 1 and lone:
        folder = class_folder(train[0], parts[0].inner)
        if len(train) < len(parts[0].entries) and (masks or media_folders(folder)):
            why = masks or [f"Only {folder} holds {train[0].modality} files, so the folders beside it are ignored."]
            try:
                inside = read_folder(folder, hints)
            except PgrlError as error:
                raise PgrlError(f"{why[0]} {error}") from None
            return replace(inside, name=source.name, notes=why + inside.notes)
    as_it_is = CLASSES if parts[0].folder == source.root else SPLITS
    for part in parts:
        start = os.path.join(part.inner, "")
        own = [entry for entry in train if str(entry.file).startswith(start)]
        if lone or len({entry.label for entry in own}) > 1:
            source.notes += check_class_level(own, part.inner, as_it_is if part.fold is None else None)
    return None


def _overruled(part: Part, tables: Nearby, given: Path, hints: Hints) -> bool:
    """Whether a table labels this part, although it has subfolders that could be classes."""
    unfit = hints.to_train_on and part.split == "train" and len({entry.label for entry in part.entries}) == 1
    if not part.named_as_classes and any(unfit or listing.embedded for listing in tables.listings):
        return True  # a few pictures for a README
    by_file = {entry.content: entry.label for entry in part.entries if isinstance(entry.content, str)}
    for listing in tables.listings:
        pairs = [(by_file[row.file], row.label) for row in listing.rows if row.file in by_file]
        folders, labels = {folder for folder, _ in pairs}, {label for _, label in pairs}
        if not pairs:
            continue
        if hints.wants_a_table or (listing.names_labels and listing.has_spans):
            return True
        # Beside `images/`, a table is the publisher's account of the splits too.
        if listing.names_labels and part.folder != given and listing.lies_above(tables.root):
            return True
        # Numbered folders are shards where each file has a label of its own that says otherwise.
        alike = _determines(pairs) and _determines((label, folder) for folder, label in pairs)
        numbers = all(map(str.isdecimal, folders))
        if listing.is_per_file and not alike and (numbers or _are_numbered(folders)):
            return True
        if (alike or not numbers) and {name.casefold() for name in folders} & {name.casefold() for name in labels}:
            continue
        lone = len(set(by_file.values())) == 1
        if len(labels) > 1 and (lone or all(is_batch(name) or split_named(name) for name in folders)):
            return True
        # A guessed column may hold anything, unless the table is named after a split.
        if not (listing.names_labels or listing.split) or 2 * len(pairs) < len(by_file) or _determines(pairs):
            continue
        if hints.layout == TABLE:
            return True
        if hints.layout is None and not _determines((label, folder) for folder, label in pairs):
            # Tables also say who took a picture, or where. Folders such as `actor_1` and `actor_2` do likewise.
            if not listing.calls_it_label and not _are_numbered(folders):
                part.notes.append(
                    f"The folders in {part.folder} are taken for the classes. For those of {listing.labels_in} in "
                    f"{listing.path.name}, {name_some(sorted(labels), 4)}, --set layout=table."
                )
                continue
            raise PgrlError(
                f"{part.folder} can be read in two ways. Its folders may be the classes, "
                f"{name_some(sorted(folders), 4)}: --set layout=classes. Or {listing.path.name} gives them, "
                f"{name_some(sorted(labels), 4)}: --set layout=table."
            )
    return False


def _are_numbered(names: set[str]) -> bool:
    stems = {words(name)[:-1] for name in names}
    return all(name[-1:].isdigit() for name in names) and len(stems) == 1 and not stems & {(), ("class",), ("label",)}


def _determines(pairs: Iterable[tuple[str, str]]) -> bool:
    """Whether the first of a pair nearly always tells the second."""
    seconds: dict[str, Counter[str]] = defaultdict(Counter)
    for first, second in pairs:
        seconds[first][second] += 1
    agreeing = sum(max(counts.values()) for counts in seconds.values())
    return agreeing >= _CONSISTENT * sum(counts.total() for counts in seconds.values())


def _is_unlabelled(part: Part, standing: list[Part], tables: Nearby) -> bool:
    """As `test/unknown/` and `test/batch1/` are, when training has no such class."""
    classes = {entry.label for other in standing if other.split == "train" for entry in other.entries}
    classes |= {row.label for listing in tables.listings for row in listing.rows if row.split == "train"}
    own = {entry.label for entry in part.entries}
    stand_ins = {"unknown", "unlabeled", "unlabelled", "none"}
    nameless = all(is_batch(name) or split_named(name) or name.casefold() in stand_ins for name in own)
    return part.split != "train" and nameless and bool(classes) and not own & classes


def _add_table_rows(source: Source, tables: Nearby, within: list[Path] | None) -> list[Listing]:
    """`within` limits the rows to those of some folders. Gives the tables that had any."""
    assert source.root is not None
    folders = None if within is None else tuple(str(folder / "_")[:-1] for folder in within)
    claimed: dict[str | Span, dict[str, tuple[Listing, Row]]] = defaultdict(dict)
    used: list[Listing] = []
    # A table of one split says more than a table of everything, and a named label column more than a guessed one.
    for listing in sorted(tables.listings, key=lambda t: (not t.names_labels, t.split != "train", t.split is None)):
        if not listing.names_labels and not _fits(listing, source, used):
            continue
        added = 0
        for row in listing.rows:
            rivals = claimed[row.content]
            if folders is not None and not row.file.startswith(folders):
                continue
            if row.split in rivals and listing.names_labels and rivals[row.split][1].label != row.label:
                other, first = rivals[row.split]
                raise PgrlError(
                    f"{listing.path} calls {row.name!r} {row.label!r}, but {other.path} calls it {first.label!r}. "
                    "Pass the right table in place of the folder."
                )
            if row.split in rivals or any(t is not listing and not listing.split for t, _ in rivals.values()):
                continue
            rivals[row.split] = (listing, row)
            listing.add(row, source, listing.shown_name(row, source.root))
            added += 1
        if added:
            used.append(listing)
    return used


def _fits(guessed: Listing, source: Source, used: list[Listing]) -> bool:
    """The only other column of a test table may be a feature. Labels are where training has them, and like them."""
    classes = {_unpadded(entry.label) for entry in source.split("train")}
    same_column = not used or guessed.labels_in in (listing.labels_in for listing in used)
    alike = not classes or bool(classes & {_unpadded(row.label) for row in guessed.rows})
    return alike and (same_column or not guessed.headed)


def _unpadded(label: str) -> str:
    return label.lstrip("0") if label.isdigit() else label


def _account(source: Source, parts: list[Part], standing: list[Part], tables: Nearby, used: list[Listing]) -> None:
    """Say what the layout is, and what was left out."""
    root = source.root
    assert root is not None
    ways = ["class folders"] if standing else []
    ways += [describe_tables(used, Path(source.name))] if used else []
    names = name_some(part.folder.name for part in parts)
    kind = "" if parts[0].folder == root else f"{'split' if parts[0].fold is None else 'fold'} folders {names}, with "
    inside = "" if source.name == str(root) else f", inside {shown_path(str(root), Path(source.name))}/"
    source.layout = f"{kind}{' and '.join(ways)}{inside if standing else ''}"

    read = {entry.file for entry in source.entries()}
    for part in parts:
        if part not in standing and (unread := sum(file not in read for file in media_below(part.folder))):
            source.notes.append(f"Ignored {unread:,} files in {part.folder} that have no label.")
    if kind:
        folders = [part.folder for part in parts] + [root / TRIGGERED]
        others = [f.name for f in media_folders(root) if f not in folders and not read & set(media_below(f))]
        if others:
            source.notes.append(f"Ignored folders in {root} that are not splits: {name_some(others)}.")
    source.notes += [note for listing in used for note in listing.time_notes + listing.notes]
    if len(standing) < len(parts):
        source.notes += [f"Ignored a table: {fault}" for fault in tables.faults]


def _holds_arrays(root: Path, files: list[str]) -> PgrlError:
    archives = sorted((file for file in files if extension_of(file) == ".npz"), key=lambda f: split_named(f) != "train")
    if archives:
        cure = f"Give the file itself: --data {shlex.quote(str(root / archives[0]))}"
    else:
        cure = "Save the samples and their labels together, with np.savez(FILE, x=x, y=y), and give that as --data"
    return PgrlError(f"{root} holds arrays, {name_some(archives or files, 4)}. {cure}")


def _nothing_labelled(root: Path, parts: list[Part], tables: Nearby, hints: Hints) -> PgrlError:
    if hints.insists_on(NAMES):
        return PgrlError(f"layout=names needs file names such as cat.1.jpg or cat_1.jpg, and {root} has none.")
    by_names, has_media = names_advice(parts[0].folder), any(media_below(root))
    if not has_media:
        refuse_own_samples(root, walk_files(root))
        if arrays := [shown_path(file, root) for file in walk_files(root) if extension_of(file) in (".npz", ".npy")]:
            return _holds_arrays(root, arrays)
    if tables.unlabelled and (len(parts) == 1 or hints.wants_a_table or hints.path_column):
        return tables.unlabelled[0]
    if hints.wants_a_table:
        return PgrlError(f"No table names and labels the files in {root}. Add one, or leave layout and columns unset.")
    if not has_media:
        if kinds := Counter(extension_of(file) for file in walk_files(root)):
            return PgrlError(unknown_kinds(str(root), kinds))
    elif len(parts) > 1:
        folders = name_some(part.folder.name for part in parts)
        return PgrlError(
            f"{root} can be read in two ways. {folders} may be {'splits' if parts[0].fold is None else 'folds'}, but "
            "nothing labels their files: add class folders, or a table of file names and labels. "
            f"Or they are the classes: --set layout=classes.{by_names}"
        )
    return PgrlError(
        f"{root} holds no class folders with audio or images. Put each class in a folder of its own, "
        f"such as {root / 'cat' / '001.jpg'}, or add a table of file names and labels.{by_names}"
    )
