"""Class folders, alone or under exact split names, with nothing inferred.

Runs that record no layout were read this way, and their held-out split and data hash depend on it.
"""

from pathlib import Path

from ....errors import name_some
from ...listing import Source
from ...vocabulary import SPLIT_NAMES
from ..folders import read_classes, subfolders

_EXTENSIONS = frozenset(
    {".jpg", ".jpeg", ".jfif", ".png", ".bmp", ".webp", ".tif", ".tiff", ".gif"}
    | {".wav", ".wave", ".flac", ".ogg", ".oga", ".opus", ".mp3", ".aif", ".aiff"}
)


def read_plain_folder(root: Path) -> Source:
    source = Source(str(root), {}, root, layout="class folders", is_folder=True)
    folders = subfolders(root)
    splits = [folder for folder in folders if folder.name.casefold() in SPLIT_NAMES and subfolders(folder)]
    for folder in splits or [root]:
        split = SPLIT_NAMES[folder.name.casefold()] if splits else "train"
        source.splits.setdefault(split, []).extend(read_classes(folder, source, _EXTENSIONS))
    others = [folder.name for folder in folders if folder not in splits and folder.name != "triggered"]
    if splits and others:
        source.notes.append(f"Ignored folders in {root} that are not splits: {name_some(others)}.")
    return source
