"""Dividing a data set's folder into splits or folds, and reading the class folders in each."""

from dataclasses import dataclass
from pathlib import Path

from ....errors import PgrlError, name_some
from ...class_folders import is_marked, label_of
from ...listing import Entry, Source
from ...vocabulary import fold_number, is_aside, is_batch, is_no_class, is_opposite
from ..folders import media_below, media_folders, read_classes
from ..hints import CLASSES, SUBFOLDERS, Hints
from .levels import by_innermost_folder
from .split_folders import find_splits, is_paired, named_as_splits, unwrap


@dataclass
class Part:
    """A split, a fold or the whole data set, with what its subfolders say."""

    folder: Path
    inner: Path  # the level of it that holds the class folders
    split: str
    fold: int | None
    entries: list[Entry]
    notes: list[str]
    named_as_classes: bool  # as opposed to `images/`, `batch1/`, `docs/`, or `train/` beside `test/`


def find_parts(root: Path, hints: Hints, with_folds: bool = True) -> list[Part]:
    if hints.insists_on(CLASSES) or any(map(is_marked, media_folders(root))):
        return [_read_part(root, root, "train", root, hints)]
    splits = find_splits(root, hints) or {root: "train"}
    parts: list[Part] = []
    classes: set[str] = set()
    for folder, split in sorted(splits.items(), key=lambda item: item[1] != "train"):
        inner = folder
        # A split with one class of the training set's is no wrapper, whatever that class is called.
        if folder != root and not classes & set(map(label_of, media_folders(folder))):
            inner = unwrap(folder, needs_classes=hints.to_train_on)
        folds = _folds_in(inner) if with_folds and hints.layout != CLASSES else []
        for fold in folds:
            parts.append(
                _read_part(fold, unwrap(fold, needs_classes=False), split, root, hints, fold_number(fold.name))
            )
        if not folds:
            parts.append(_read_part(folder, inner, split, root, hints))
        classes |= {entry.label for part in parts if part.split == "train" for entry in part.entries}
    if hints.to_train_on and len(classes) == 1:
        parts[0].named_as_classes = False  # training needs two, so a table has to be looked for
    return parts


def has_bare_folds(parts: list[Part]) -> bool:
    """Whether the training split is all folds with no classes in them. With no table either, they are the classes."""
    folds = [part for part in parts if part.split == "train"]
    return len(folds) > 1 and all(part.fold is not None and _is_mostly_unlabelled(part) for part in folds)


def _is_mostly_unlabelled(part: Part) -> bool:
    return 2 * len(part.entries) < sum(1 for _ in media_below(part.folder))


def _folds_in(parent: Path) -> list[Path]:
    folders = [folder for folder in media_folders(parent) if not is_aside(folder.name) or _is_fold(folder)]
    if not all(map(_is_fold, folders)):
        return []
    if folders and is_paired(named_as_splits(media_folders(folders[0]))):
        raise PgrlError(f"Each fold in {parent} has splits of its own. Pass one of them, such as {folders[0]}.")
    return folders


def _is_fold(folder: Path) -> bool:
    return fold_number(folder.name) is not None and not is_marked(folder)


def _is_stray(folder: Path, siblings: list[Path]) -> bool:
    """`no_label` is a class where `label` is one."""
    if not is_no_class(folder.name) or is_marked(folder):
        return False
    return not any(is_opposite(folder.name, other.name) and not media_folders(other) for other in siblings)


def _read_part(folder: Path, inner: Path, split: str, root: Path, hints: Hints, fold: int | None = None) -> Part:
    scratch, children = Source(str(root), {}, root), media_folders(inner)
    entries = read_classes(inner, scratch)
    if hints.layout != CLASSES and (strays := [label_of(child) for child in children if _is_stray(child, children)]):
        entries = [entry for entry in entries if entry.label not in strays]
        scratch.notes.append(
            f"Ignored {name_some(strays)} in {inner}, taken for files without a class. "
            "If it is a class, rename it or --set layout=classes."
        )
    if hints.layout == SUBFOLDERS:
        return Part(folder, inner, split, fold, by_innermost_folder(entries, inner), scratch.notes, bool(entries))
    named = not all(is_batch(c.name) or is_aside(c.name) for c in children) and not is_paired(named_as_splits(children))
    return Part(folder, inner, split, fold, entries, scratch.notes, named or any(map(is_marked, children)))
