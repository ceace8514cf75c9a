"""Dividing a data set's folder into its splits or folds."""

from pathlib import Path
from typing import NamedTuple

from ...errors import PgrlError, name_some
from ..class_folders import is_marked, label_of
from ..vocabulary import SPLIT_NAMES, fold_number, is_aside, is_bare_split, is_batch, is_container, split_named
from .folders import is_sample, loose_files, media_below, media_folders
from .rows import Hints, TwoReadingsError


class Part(NamedTuple):
    """A split, a fold or the whole data set."""

    root: Path  # of the data set
    folder: Path
    inner: Path  # the level of `folder` that would hold class folders
    split: str = "train"
    fold: int | None = None


def find_parts(root: Path, hints: Hints) -> list[Part]:
    """Return the parts of a data set's folder, those for training first."""
    if hints.insists_on("classes") or any(map(is_marked, media_folders(root))):
        return [Part(root, root, root)]
    parts, classes = [], set[str]()
    splits = _split_folders(root, hints) or {root: "train"}
    for folder, split in sorted(splits.items(), key=lambda item: item[1] != "train"):
        # A split with one class of the training set's is no wrapper, whatever that class is called.
        is_bare = folder == root or classes & set(map(label_of, media_folders(folder)))
        inner = folder if is_bare else unwrap(folder, hints.to_train_on)
        folds = [] if hints.layout == "classes" else _fold_folders(inner)
        own = [Part(root, fold, unwrap(fold, False), split, fold_number(fold.name)) for fold in folds]
        parts += own or [Part(root, folder, inner, split)]
        classes |= {label_of(child) for part in parts if part.split == "train" for child in media_folders(part.inner)}
    return parts


def unwrap(folder: Path, needs_classes: bool, in_split: bool = True) -> Path:
    """Go down through folders that only wrap another, as archives and `images/` do, and return the last.

    A lone folder could also be the one class of a test set, so its name or its content must show otherwise.
    """
    while len(inner := media_folders(folder)) == 1 and not is_marked(inner[0]):
        (only,) = inner
        below = [child.name for child in media_folders(only)]
        wraps = only.name.casefold() == folder.name.casefold() or is_container(only.name)
        wraps = wraps or (bool(below) and (needs_classes or any(map(is_bare_split, below))))
        if not wraps or (is_bare_split(only.name) and not in_split) or _is_mostly_loose(folder):
            break
        folder = only
    return folder


def _split_folders(root: Path, hints: Hints) -> dict[Path, str]:
    """Empty if folders with such names, as `train` beside `bus`, are classes."""
    folders = media_folders(root)
    splits = _named_as_splits(folders)
    others = [folder for folder in folders if folder not in splits and not is_aside(folder.name)]
    has_train = "train" in splits.values()
    if hints.insists_on("splits") and not splits:
        raise PgrlError(f"layout=splits needs folders with names such as train and test, and {root} has none.")
    if splits and (hints.insists_on("splits") or (others and not has_train and all(map(_is_fold, others)))):
        return splits if has_train else dict.fromkeys(others, "train") | splits
    nested = [folder for folder in splits if media_folders(folder)]
    is_paired = has_train and len(set(splits.values())) > 1
    if not others or (is_paired and len(nested) > 1):
        return splits if nested or is_paired else {}
    if not any(map(_has_class_folders, nested)):
        return {}
    if is_paired or len(nested) > 1 or hints.layout == "splits" or 2 * _size(others) <= _size(nested):
        return splits
    if hints.layout == "classes":
        return {}
    raise TwoReadingsError(
        f"{root} can be read in two ways. {name_some(folder.name for folder in splits)} may be a split: --set "
        f"layout=splits. Or the classes are {name_some(folder.name for folder in folders)}: --set layout=classes."
    )


def _named_as_splits(folders: list[Path]) -> dict[Path, str]:
    """A name that says more, as `seg_train` and `test_tube` do, needs a partner and no plain rival."""
    named = {folder: split for folder in folders if (split := split_named(folder.name))}
    exact = {SPLIT_NAMES.get(folder.name.casefold()) for folder in named}
    return {
        folder: split
        for folder, split in named.items()
        if folder.name.casefold() in SPLIT_NAMES
        or (split not in exact and (is_bare_split(folder.name) or len(set(named.values())) > 1))
    }


def _fold_folders(parent: Path) -> list[Path]:
    folders = [folder for folder in media_folders(parent) if not is_aside(folder.name) or _is_fold(folder)]
    if not folders or not all(map(_is_fold, folders)):
        return []
    if len(_named_as_splits(media_folders(folders[0]))) > 1:
        raise PgrlError(f"Each fold in {parent} has splits of its own. Pass one of them, such as {folders[0]}.")
    return folders


def _is_fold(folder: Path) -> bool:
    return fold_number(folder.name) is not None and not is_marked(folder)


def _has_class_folders(folder: Path) -> bool:
    inner = unwrap(folder, needs_classes=False)
    return not _is_mostly_loose(inner) and not all(is_batch(child.name) for child in media_folders(inner))


def _is_mostly_loose(folder: Path) -> bool:
    loose = sum(map(is_sample, loose_files(folder)))
    return loose > 0 and 2 * loose > _size([folder])


def _size(folders: list[Path]) -> int:
    return sum(1 for folder in folders for _ in media_below(folder))
