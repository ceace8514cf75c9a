"""Folder names for labels. A label may hold anything, such as `../`, and every file system must take its folder."""

import hashlib
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from pathlib import Path
from urllib.parse import quote

from ..files import from_disk, on_disk, read_json, write_json
from ..text import tidy
from .vocabulary import is_clutter, is_structural

# In a class folder whose name does not tell its label, or could be taken for part of a layout.
MARKER = ".class.json"
_DEVICES = re.compile(r"(con|prn|aux|nul|com\d|lpt\d) *(\..*)?", re.IGNORECASE | re.DOTALL)
_TAKEN = ("index.html",)  # written beside class folders
_LONGEST_BYTES = 200


def escaped(label: str) -> str:
    name = re.sub(r'[\x00-\x1f/\\<>:"|?*]', lambda match: quote(match[0], safe=""), label)
    return f"%{ord(name[0]):02X}{name[1:]}" if is_clutter(name) else name


class ClassFolders:
    """One folder for each of these labels, distinct even where letter case is ignored."""

    def __init__(self, labels: Iterable[str], kept: Mapping[str, str] | None = None) -> None:
        """`kept` gives the folders of labels that have one already."""
        plain = {label: escaped(label) for label in set(labels)}
        uses = Counter(_folded(name) for name in [*plain.values(), *_TAKEN])
        self._names = {
            label: name if uses[_folded(name)] == 1 and _is_portable(name) else _fingerprinted(name, label)
            for label, name in plain.items()
        } | dict(kept or {})

    def name(self, label: str) -> str:
        return self._names[label]

    def make(self, parent: Path, label: str) -> Path:
        name = self._names[label]
        folder = parent / on_disk(name)
        if not folder.exists():
            folder.mkdir(parents=True)
            if tidy(name) != label or is_structural(name):
                write_json(folder / MARKER, {"folder": name, "label": label})
        return folder


def is_marked(folder: Path) -> bool:
    return (folder / MARKER).is_file()


def label_of(folder: Path) -> str:
    name = tidy(from_disk(folder.name))
    marker = read_json(folder / MARKER) if is_marked(folder) else {}
    # Renaming a folder renames its class.
    return str(marker.get("label", name)) if tidy(str(marker.get("folder"))) == name else name


def _folded(name: str) -> str:
    return tidy(name).upper().casefold()


def _is_portable(name: str) -> bool:
    content = name.encode(errors="replace")
    encodable = content.decode() == name
    return encodable and 0 < len(content) <= _LONGEST_BYTES and name[-1] not in ". " and not _DEVICES.fullmatch(name)


def _fingerprinted(name: str, label: str) -> str:
    start = name.encode(errors="ignore")[:_LONGEST_BYTES].decode(errors="ignore").replace(".", "_")
    return f"{start}~{hashlib.sha256(ascii(label).encode()).hexdigest()[:8]}"
