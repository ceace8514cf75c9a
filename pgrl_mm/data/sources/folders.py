"""Class folders, alone or under train/, test/, val/ and trusted/."""

import os
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from ...errors import PgrlError, name_some
from ...modalities.lookup import MODALITY_BY_EXTENSION
from ...text import tidy
from ..listing import SPLIT_NAMES, Entry, Source

_CLUTTER = {"__macosx", "thumbs.db", "desktop.ini", "_background_noise_", "@eadir", "$recycle.bin"}


def is_clutter(name: str) -> bool:
    return name.startswith(".") or name.casefold() in _CLUTTER


def extension_of(path: str) -> str:
    return os.path.splitext(path)[1].lower()


def _children(folder: str | Path) -> list[os.DirEntry[str]]:
    try:
        with os.scandir(folder) as found:
            return sorted((child for child in found if not is_clutter(child.name)), key=lambda c: tidy(c.name))
    except OSError as error:
        raise PgrlError(f"Cannot list {folder}: {error.strerror}.") from None


def subfolders(folder: Path) -> list[Path]:
    return [Path(child.path) for child in _children(folder) if os.path.isdir(child.path)]


def walk_files(folder: str | Path, visited: set[str] | None = None) -> Iterator[str]:
    """Every file below a folder, in a fixed order. Links are followed, but no folder twice."""
    visited = set() if visited is None else visited
    real = os.path.realpath(folder)
    if real in visited:
        return
    visited.add(real)
    for child in _children(folder):
        if os.path.isdir(child.path) if child.is_symlink() else child.is_dir():
            yield from walk_files(child.path, visited)
        else:
            yield child.path


def read_folder(root: Path) -> Source:
    source = Source(str(root), {}, root)
    folders = subfolders(root)
    splits = [folder for folder in folders if folder.name.casefold() in SPLIT_NAMES and subfolders(folder)]
    for folder in splits:
        source.splits.setdefault(SPLIT_NAMES[folder.name.casefold()], []).extend(read_classes(folder, source))
    others = [folder.name for folder in folders if folder not in splits and folder.name != "triggered"]
    if splits and others:
        source.notes.append(f"Ignored folders in {root} that are not splits: {name_some(others)}.")
    if not splits:
        source.splits["train"] = read_classes(root, source)
    if not source.entries():
        raise PgrlError(
            f"{root} holds no class folders with audio or images. "
            f"Put each class in a folder of its own, such as {root / 'cat' / '001.jpg'}."
        )
    return source


def read_classes(parent: Path, source: Source) -> list[Entry]:
    root = source.root or parent
    start = len(os.path.join(root, ""))
    entries: list[Entry] = []
    unknown: Counter[str] = Counter()
    empty = []
    for folder in subfolders(parent):
        label, before = tidy(folder.name), len(entries)
        # A link back up would otherwise pull every other class into this one.
        ancestors = {os.path.realpath(above) for above in folder.parents}
        for file in walk_files(folder, ancestors):
            if extension_of(file) in MODALITY_BY_EXTENSION:
                entries.append(Entry(file[start:].replace(os.sep, "/"), label, file))
            else:
                unknown[extension_of(file) or "no extension"] += 1
        if len(entries) == before:
            empty.append(label)
    loose = sum(extension_of(child.name) in MODALITY_BY_EXTENSION for child in _children(parent) if child.is_file())
    if empty:
        source.notes.append(f"Ignored empty class folders in {parent}: {name_some(empty)}.")
    if unknown:
        source.notes.append(f"Ignored {unknown.total():,} files of other kinds in {parent}: {name_some(unknown)}.")
    if loose:
        source.notes.append(f"Ignored {loose:,} files in {parent} that are in no class folder.")
    return entries
