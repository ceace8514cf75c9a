"""Writing samples out as class folders."""

import io
import os
import shutil
from pathlib import Path, PurePosixPath

import soundfile

from ..errors import PgrlError
from ..files import on_disk
from ..modalities.audio.sounds import open_sound
from ..modalities.formats import Format, Span
from ..text import tidy
from .class_folders import ClassFolders
from .listing import Entry, Listing
from .vocabulary import is_clutter

_DEEPEST = 32  # folders beyond this depth are not made again


def refuse_inside(out: Path, source: Listing) -> None:
    if source.root and source.is_folder and out.resolve().is_relative_to(Path(source.name).resolve()):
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
