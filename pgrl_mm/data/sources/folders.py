"""Walking folders."""

import os
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from pathlib import Path

from ...errors import PgrlError
from ...files import from_disk
from ...modalities.audio.format import FILM_EXTENSIONS
from ...modalities.audio.sounds import is_sound_alone
from ...modalities.lookup import MODALITY_BY_EXTENSION
from ...text import tidy
from ..listing import extension_of
from ..vocabulary import is_clutter


def _children(folder: str | Path, only_folders: bool = False) -> list[os.DirEntry[str]]:
    try:
        with os.scandir(folder) as found:
            wanted = filter(_is_folder, found) if only_folders else found
            visible = [child for child in wanted if not is_clutter(child.name)]
    except OSError as error:
        raise PgrlError(f"Cannot list {folder}: {error.strerror}.") from None
    return sorted(visible, key=lambda child: tidy(from_disk(child.name)))


def _is_folder(child: os.DirEntry[str]) -> bool:
    return os.path.isdir(child.path) if child.is_symlink() else child.is_dir()


def subfolders(folder: Path) -> list[Path]:
    return [Path(child.path) for child in _children(folder, only_folders=True)]


def loose_files(folder: Path) -> list[str]:
    return [child.path for child in _children(folder) if not _is_folder(child)]


def walk_files(folder: str | Path, visited: set[str] | None = None) -> Iterator[str]:
    """Every file below a folder, in a fixed order. Links are followed, but no folder twice."""
    visited = set() if visited is None else visited
    # What is still to come, last first: a file, or a folder with its real path. Recursion would limit the depth.
    waiting: list[tuple[str, str | None]] = [(str(folder), os.path.realpath(folder))]
    while waiting:
        path, real = waiting.pop()
        if real is None:
            yield path
        elif real not in visited:
            visited.add(real)
            waiting += [(c.path, os.path.realpath(c) if _is_folder(c) else None) for c in reversed(_children(path))]


def walk_below(folder: Path) -> Iterator[str]:
    """Like `walk_files`, but a link back up is not followed: it would pull every other class into this one."""
    return walk_files(folder, {os.path.realpath(above) for above in folder.absolute().parents})


def is_media(path: str) -> bool:
    return extension_of(path) in MODALITY_BY_EXTENSION


def is_sample(file: str) -> bool:
    """As `is_media`, for a file that is there to look into: a film is no sample."""
    if extension_of(file) in FILM_EXTENSIONS:
        return os.path.isfile(file) and _is_recording(file, os.stat(file).st_ctime_ns)
    return is_media(file)


@lru_cache(maxsize=2**18)
def _is_recording(file: str, version: int) -> bool:
    return is_sound_alone(file)


def media_below(folder: Path) -> Iterator[str]:
    with suppress(PgrlError):  # a folder that cannot be listed matters only if it is read as a class
        yield from filter(is_sample, walk_below(folder))


def media_folders(parent: Path) -> list[Path]:
    return [folder for folder in subfolders(parent) if _holds_media(folder)]


def _holds_media(folder: Path) -> bool:
    # The first file usually answers this, and a walk would sort them all.
    with suppress(OSError), os.scandir(folder) as found:
        if any(is_sample(child.path) and child.is_file() and not is_clutter(child.name) for child in found):
            return not any(os.path.samefile(folder, above) for above in folder.absolute().parents)
    return any(media_below(folder))


def shown_path(file: str, root: Path) -> str:
    start = os.path.join(root, "")
    inside = file.startswith(start) and f"{os.sep}.." not in file
    return from_disk(file[len(start) :] if inside else os.path.relpath(file, root)).replace(os.sep, "/")
