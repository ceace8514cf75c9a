"""Writing samples out as class folders. A label may hold anything, such as `../`, and must read back the same."""

import hashlib
import io
import os
import re
import shutil
from collections import Counter
from collections.abc import Iterable, Mapping
from pathlib import Path, PurePosixPath
from urllib.parse import quote

import soundfile

from ..errors import PgrlError
from ..files import from_disk, on_disk, read_json, write_json
from ..modalities.audio.sounds import open_sound
from ..modalities.formats import Format, Span
from ..text import tidy
from .listing import Entry, Listing
from .vocabulary import is_clutter, is_structural

# In a class folder whose name does not tell its label, or could be taken for part of a layout.
MARKER = ".class.json"
_DEVICES = re.compile(r"(con|prn|aux|nul|com\d|lpt\d) *(\..*)?", re.IGNORECASE | re.DOTALL)
_TAKEN = ("index.html",)  # written beside class folders
_LONGEST_BYTES = 200
_DEEPEST = 32  # folders beyond this depth are not made again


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


def refuse_inside(out: Path, listing: Listing) -> None:
    if listing.is_folder and out.resolve().is_relative_to(Path(listing.name).resolve()):
        raise PgrlError(f"{out} is inside the data, where it would be read as a class. Choose another --out.")


def copy_entry(entry: Entry, parent: Path, form: Format, folders: ClassFolders) -> Path:
    """Copy a file byte for byte, or write an array or a span, into its class folder under `parent`."""
    span = entry.content if isinstance(entry.content, Span) else None
    parts = PurePosixPath(entry.path.removesuffix(span.fragment) if span else entry.path).parts
    own_names = (entry.label, folders.name(entry.label))
    depth = next((i for i, part in enumerate(parts[:-1]) if tidy(part) in own_names), None)
    nested = parts[-1:] if depth is None or ".." in parts or len(parts) > _DEEPEST else parts[depth + 1 :]
    # A table may list a hidden file, which a folder's reader would pass over.
    visible = (on_disk(f"_{part}" if is_clutter(part) else part) for part in nested)
    target = folders.make(parent, entry.label).joinpath(*visible)
    if not isinstance(entry.content, str):
        target = target.with_suffix(form.lossless_extension)
        target = target.with_stem(f"{target.stem}_{span.start:g}-{span.end:g}s") if span else target
    elif entry.modality is None:
        target = target.with_name(target.name + form.lossless_extension)  # decoders go by the content
    stem, copies = target.stem, 1
    while os.path.lexists(target):
        copies += 1
        target = target.with_stem(f"{stem}-{copies}")
    target.parent.mkdir(parents=True, exist_ok=True)
    if isinstance(entry.content, str):
        shutil.copyfile(entry.content, target)
    elif span:
        with open_sound(span, None, measure_mp3=True) as sound:
            soundfile.write(buffer := io.BytesIO(), sound.read(0, sound.frames), sound.rate, "FLOAT", format="WAV")
        target.write_bytes(buffer.getvalue())
    else:
        form.write(form.decode(entry.content)[0], target)
    return target
