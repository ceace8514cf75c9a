"""The layouts of a folder that need no table. Each function returns a row for each file."""

import hashlib
import json
import os
import re
from collections import Counter
from collections.abc import Collection
from contextlib import suppress
from functools import cache
from itertools import islice
from pathlib import Path

from ...errors import name_some
from ...files import from_disk
from ...modalities.lookup import MODALITY_BY_EXTENSION
from ...text import read_text
from ..class_folders import is_marked, label_of
from ..listing import Listing, extension_of
from ..vocabulary import SPLIT_NAMES, is_container, is_no_class, is_opposite
from .folders import is_sample, loose_files, media_below, shown_path, subfolders, walk_below
from .parts import Part
from .rows import Hints, Row
from .tables.records import cell_text

# The first releases knew only these kinds.
_PLAIN_EXTENSIONS = frozenset(
    {".jpg", ".jpeg", ".jfif", ".png", ".bmp", ".webp", ".tif", ".tiff", ".gif"}
    | {".wav", ".wave", ".flac", ".ogg", ".oga", ".opus", ".mp3", ".aif", ".aiff"}
)
# What precedes the first dot; else the first number; else, if it starts with a number, the first separator.
_LABEL_IN_NAME = re.compile(r"([^.]+)\..+|(\D*?[^\W\d_])[\W_]*\d.*|(\d+)[\W_].+")
_FILES_TRIED = 20
LISTS = {"test": "testing_list.txt", "val": "validation_list.txt"}
_HASH_RANGE = 2**27 - 1


def class_folders(
    part: Part, notes: list[str], every_folder: bool = True, extensions: Collection[str] = MODALITY_BY_EXTENSION
) -> list[Row]:
    """`cat/1.jpg`, nested to any depth. Unless `every_folder` counts, one such as `unlabelled` gives no label."""
    rows, other_kinds, empty = list[Row](), Counter[str](), []
    folders = subfolders(part.inner)
    for folder in folders:
        label, before = label_of(folder) if every_folder or _is_class(folder, folders) else None, len(rows)
        for file in walk_below(folder):
            if extension_of(file) in extensions and is_sample(file):
                rows.append(_row(part, file, label))
            else:
                other_kinds[extension_of(file) or "no extension"] += 1
        if len(rows) == before:
            empty.append(folder.name)
    if empty:
        notes.append(f"Ignored class folders in {part.inner} that hold no audio or images: {name_some(empty)}.")
    if other_kinds:
        notes.append(f"Ignored {other_kinds.total():,} files of other kinds in {part.inner}: {name_some(other_kinds)}.")
    return rows + [_row(part, file, None) for file in loose_files(part.inner) if is_sample(file)]


def innermost_folders(part: Part, notes: list[str]) -> list[Row]:
    """`monday/cat/1.jpg`. The outermost folder becomes the detail `folder`."""

    @cache
    def label_in(folder: str) -> str | None:
        inside = Path(folder).relative_to(part.inner).parts
        depth = max((k for k, name in enumerate(inside) if k and not is_container(name)), default=0)
        return label_of(part.inner.joinpath(*inside[: depth + 1])) if depth else None

    rows = class_folders(part, notes, every_folder=False)
    for i, row in enumerate(rows):
        if row.label and (label := label_in(os.path.dirname(str(row.file)))):
            rows[i] = row._replace(label=label, details={"folder": row.label})
    return rows


def file_names(part: Part, hints: Hints) -> list[Row]:
    """`cat.1.jpg`, `sea_lion_3.jpg` or `7_ann_0.wav`. The words of a name count as the columns 1, 2 and so on."""
    rows = []
    for file in media_below(part.folder):
        stem = from_disk(Path(file).stem)
        cells = {str(number): word for number, word in enumerate(re.findall(r"[^\W_]+", stem), 1)}
        if (hints.label_column or "").isdecimal():
            label = cells.get(str(hints.label_column))
        else:
            label = found[found.lastindex or 0] if (found := _LABEL_IN_NAME.fullmatch(stem)) else None
        group = {name: word for name, word in cells.items() if name == hints.group_column}
        rows.append(_row(part, file, label)._replace(details=group))
    return rows


def sidecars(part: Part) -> list[Row]:
    """WebDataset's `1.cls` or `1.json` beside `1.jpg`. Empty if the first files have none."""
    if not any(map(_label_beside, islice(media_below(part.folder), _FILES_TRIED))):
        return []
    return [_row(part, file, _label_beside(file) or None) for file in media_below(part.folder)]


def plain(root: Path, notes: list[str]) -> list[Row]:
    """Class folders, alone or under exact split names. The first releases' runs depend on just this reading."""
    folders = subfolders(root)
    splits = [folder for folder in folders if folder.name.casefold() in SPLIT_NAMES and subfolders(folder)]
    if splits and (others := [folder.name for folder in folders if folder not in [*splits, root / "triggered"]]):
        notes.append(f"Ignored folders in {root} that are not splits: {name_some(others)}.")
    parts = [Part(root, folder, folder, SPLIT_NAMES[folder.name.casefold()]) for folder in splits]
    parts = parts or [Part(root, root, root)]
    return [row for part in parts for row in class_folders(part, notes, extensions=_PLAIN_EXTENSIONS)]


def _row(part: Part, file: str, label: str | None) -> Row:
    return Row(shown_path(file, part.root), label, file, part.split, part.fold)


def _is_class(folder: Path, siblings: list[Path]) -> bool:
    """`no_label` is a class where `label` is one."""
    return not is_no_class(folder.name) or is_marked(folder) or any(is_opposite(folder.name, s.name) for s in siblings)


def _label_beside(file: str) -> str:
    folder, name = os.path.split(file)
    for stem in (os.path.splitext(name)[0], name.partition(".")[0]):
        if (text := Path(folder, f"{stem}.cls")).is_file():
            return read_text(text).strip()
        with suppress(OSError, ValueError, AttributeError, RecursionError):
            record = json.loads(Path(folder, f"{stem}.json").read_bytes())
            return cell_text(record.get("label", record.get("cls", record.get("class"))))
    return ""


def speaker_split(file_name: str) -> str:
    """Return a file's split by the data set's own rule (Warden, 2018): 10 % of speakers validate and 10 % test."""
    speaker = file_name.partition("_nohash_")[0]
    digest = int(hashlib.sha1(speaker.encode(errors="replace"), usedforsecurity=False).hexdigest(), 16)
    percent = digest % (_HASH_RANGE + 1) * 100 / _HASH_RANGE
    return "val" if percent < 10 else "test" if percent < 20 else "train"


def split_by_speaker(rows: list[Row], listing: Listing, use_hash: bool) -> list[Row]:
    """Return the rows of a folder with their splits, if it is laid out as Speech Commands, and else as they are."""
    if listing.root is None or any(row.split != "train" for row in rows):
        return rows
    listed = {
        line.strip().replace("\\", "/").removeprefix("./"): split
        for split, name in LISTS.items()
        if (listing.root / name).is_file()
        for line in read_text(listing.root / name).splitlines()
    }
    paths = [row.path for row in rows if row.label is not None]
    if not listed and use_hash and sum("_nohash_" in path for path in paths) >= 0.9 * len(paths):
        listed = {path: speaker_split(path.rpartition("/")[2]) for path in paths}
    listing.layout += ", split by speaker as Speech Commands is" * bool(listed)
    return [row._replace(split=listed[row.path]) if row.path in listed else row for row in rows]
