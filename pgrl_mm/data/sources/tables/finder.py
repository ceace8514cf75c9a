"""Finding the files that a table names: by exact path if possible, and else by name among the folders near it."""

import os
import re
import unicodedata
from base64 import urlsafe_b64decode
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from urllib.parse import unquote

from ....errors import PgrlError
from ....files import from_disk, on_disk
from ....modalities.lookup import MODALITY_BY_EXTENSION
from ....text import tidy
from ...listing import extension_of
from ...vocabulary import holds_tables, is_bare_split, is_container, says_mask, split_named
from ..folders import is_media, media_below, shown_path, subfolders
from .table import Table

_EXACT_SHARE = 0.5
_FEW_SIBLINGS = 4
_UPLOADED = "//"  # keeps the spelling of an upload apart from real names
# The addresses in Label Studio's exports.
_UPLOAD = re.compile(r"(?:.*/)?upload/\d+/([0-9a-f]{8}-)?([^/]+)")
_IN_QUERY = re.compile(r".*/(?:local-files|uploaded)/?\?(?:d|filepath)=(.+)")
_IN_BASE64 = re.compile(r".*[?&]fileuri=([^&]+).*")
_URL = re.compile(r"(?:[a-z][a-z0-9+.-]+://[^/]*|(?=/.*\?))([^?#]*).*", re.IGNORECASE)


def folders_near(table: Path) -> list[Path]:
    """The table's own folder, and those beside it that are likely to be of the same data set."""
    home, siblings = table.absolute().parent, []
    with suppress(PgrlError):
        siblings = [folder for folder in subfolders(home.parent) if folder != home]
    if holds_tables(home.name) or says_mask(home.name):
        return [home, *siblings]
    if any(media_below(home)):
        return [home]
    if len(siblings) <= _FEW_SIBLINGS and len(holders := [f for f in siblings if any(media_below(f))]) == 1:
        return holders
    return [f for f in siblings if not f.name[-1].isdigit() and (is_container(f.name) or is_bare_split(f.name))]


class Finder:
    def __init__(
        self, folders: Callable[[], list[Path]], modality: str | None, splits: Mapping[Path, str] = {}
    ) -> None:
        """`folders` is called, and they are walked, only once a file has to be looked for."""
        self._list_folders, self._modality = folders, modality
        self._splits = {os.path.join(folder, ""): split for folder, split in splits.items()}

    def find_any(self, cell: str, home: Path) -> str | None:
        if not cell.strip() or len(cell) > 4096:
            return None
        exact = os.path.join(home, _spelling(home, cell))
        return os.path.normpath(exact) if os.path.isfile(exact) else next(iter(self._candidates(cell)), None)

    def are_exact(self, cells: Sequence[str], home: Path) -> bool:
        tried = cells[:: max(1, len(cells) // 200)]
        return sum(os.path.isfile(os.path.join(home, _spelling(home, c))) for c in tried) >= _EXACT_SHARE * len(tried)

    def split_of(self, file: str) -> str | None:
        return next((split for start, split in self._splits.items() if file.startswith(start)), None)

    def locate(self, table: Table, column: int, splits: Sequence[str], labels: Sequence[str]) -> list[tuple[str, str]]:
        """Each row's name and file. A file that is nowhere keeps its path, and is reported when it is decoded."""
        home, cells = table.path.parent, table.column(column)
        names = [_spelling(home, cell) for cell in cells]
        located = [(from_disk(name), os.path.join(home, name)) for name in names]
        if self.are_exact(cells, home):
            return located
        # If some rows' folders are here, the others' are missing, and their files are not to be found by name.
        folders = [set(_parts(_file_names(tidy(cell))[0])[-2:-1]) for cell in cells]
        missing = set().union(*folders) - self._folder_names if any(f & self._folder_names for f in folders) else set()
        candidates = [[] if own & missing else self._candidates(c) for c, own in zip(cells, folders, strict=True)]
        # Where a name recurs, the table's place and the row's split or label may tell which file is meant.
        tests: list[Callable[[str, int], bool]] = [
            lambda file, row: not says_mask(_folder_keys(file)[-1]) or _key(labels[row]) in _folder_keys(file),
            lambda file, _: file.startswith(os.path.join(home.absolute(), "")),
            lambda file, row: next(filter(None, map(split_named, _folder_keys(file)[:-4:-1])), None) == splits[row],
            lambda file, row: _key(labels[row]) in _folder_keys(file),
        ]
        for test in tests:
            if any(len(files) > 1 for files in candidates):
                kept = [[file for file in files if test(file, row)] for row, files in enumerate(candidates)]
                # A test that tells some apart holds for all, so that a missing file is not taken from elsewhere.
                if any(0 < len(few) < len(files) for few, files in zip(kept, candidates, strict=True)):
                    candidates = kept
        for row, files in enumerate(candidates):
            if len(files) > 1 and not os.path.isfile(located[row][1]):
                raise PgrlError(
                    f"{table.where(row)}, names {tidy(cells[row])!r}, which could be {shown_path(files[0], home)!r} or "
                    f"{shown_path(files[1], home)!r}. Give whole paths in the table, or pass the right folder as data."
                )
            if files and not os.path.isfile(located[row][1]):
                located[row] = (shown_path(files[0], home), files[0])
        return located

    def _candidates(self, cell: str) -> list[str]:
        return next(filter(None, map(self._files_called, _file_names(tidy(cell)))), [])

    def _files_called(self, cell: str) -> list[str]:
        *folders, name = _parts(cell)
        stem = os.path.splitext(name)[0] if is_media(name) else name
        # A folder that exists here must match. Any other is part of a path on the publisher's computer.
        folder = folders[-1] if folders and folders[-1] in self._folder_names else ""
        spellings = (name, stem if is_media(name) else _unpadded(stem), f"{_UPLOADED}{name}") if name else ()
        files = next(filter(None, (self._index.get((folder, spelling)) for spelling in spellings)), [])
        if is_media(name):  # files may have been converted since, but a picture does not become a sound
            files = [file for file in files if _modality_of(file) == _modality_of(name)]
        for depth in range(2, len(folders) + 1):
            if len(files) > 1:
                files = [file for file in files if _folder_keys(file)[-depth:] == folders[-depth:]] or files
        return files

    @cached_property
    def _index(self) -> dict[tuple[str, str], list[str]]:
        """Files by their name, with and without the extension, alone and with their folder's name."""
        index = defaultdict(list)
        for file in (file for folder in self._list_folders() for file in media_below(folder)):
            if self._modality in (None, _modality_of(file)):
                parent, name = os.path.split(file)
                name = _key(name)
                stem = os.path.splitext(name)[0]
                kept = re.sub(r"[^-\w.]", "", name.replace(" ", "_"))  # what a server leaves of an upload's name
                uploaded = [f"{_UPLOADED}{kept}"] if kept != name else []
                for folder in ("", _key(os.path.basename(parent))):
                    for spelling in dict.fromkeys((name, stem, _unpadded(stem), *uploaded)):
                        index[folder, spelling].append(file)
        return index

    @cached_property
    def _folder_names(self) -> set[str]:
        return {folder for folder, _ in self._index}


def _file_names(cell: str) -> list[str]:
    """What the file behind an address may be called here, the likeliest first. An upload was given a prefix."""
    if hidden := _IN_BASE64.fullmatch(cell):
        with suppress(ValueError):
            cell = urlsafe_b64decode(unquote(hidden[1]) + "==").decode()
    path = found[1] if (found := _IN_QUERY.fullmatch(cell) or _URL.fullmatch(cell)) else cell
    if upload := _UPLOAD.fullmatch(plain := unquote(path)):
        return [(upload[1] or "") + upload[2], upload[2], plain]
    return list(dict.fromkeys([plain, path, plain.replace("+", " "), cell] if found else [cell, plain]))


def _spelling(home: Path, cell: str) -> str:
    """The spelling of a path that exists here, if there is one."""
    plain = tidy(cell).replace("\\", "/")
    spellings = map(on_disk, (plain, unicodedata.normalize("NFD", plain), cell) if plain else ())
    found = next((name for name in spellings if os.path.lexists(os.path.join(home, name))), on_disk(plain))
    return found.removeprefix("./")


def _key(name: str) -> str:
    return tidy(from_disk(name)).casefold()


def _modality_of(file: str) -> str:
    return MODALITY_BY_EXTENSION[extension_of(file)]


def _parts(cell: str) -> list[str]:
    return [_key(part) for part in tidy(cell).replace("\\", "/").removeprefix("./").split("/")]


def _folder_keys(file: str) -> list[str]:
    return _key(file).split(os.sep)[:-1]


def _unpadded(stem: str) -> str:
    """A spreadsheet turns the id 007 into 7 or 7.0. The slash keeps these apart from real names."""
    number = stem.removesuffix(".0")
    return f"/{number.lstrip('0')}" if number.isdigit() else stem
