"""Writing samples out as class folders."""

import os
import re
import shutil
from pathlib import Path, PurePosixPath
from urllib.parse import quote

from ..errors import PgrlError
from ..modalities.formats import Format
from ..text import tidy
from .listing import Entry, Source
from .sources.folders import is_clutter


def folder_name(label: str) -> str:
    """A label as one visible folder. Labels from a manifest may hold anything, such as `../`."""
    name = re.sub(r'[\x00-\x1f/\\<>:"|?*]', lambda match: quote(match[0], safe=""), label)
    return f"%{ord(name[0]):02X}{name[1:]}" if is_clutter(name) else name


def refuse_inside(out: Path, source: Source) -> None:
    if source.root and source.name == str(source.root) and out.resolve().is_relative_to(source.root.resolve()):
        raise PgrlError(f"{out} is inside the data, where it would be read as a class. Choose another --out.")


def copy_entry(entry: Entry, parent: Path, form: Format) -> Path:
    """Copy a file byte for byte, or write an array, into its class folder under `parent`."""
    parts = PurePosixPath(entry.path).parts
    names = [tidy(part) for part in parts[:-1]]
    nested = parts[names.index(entry.label) + 1 :] if entry.label in names and ".." not in parts else parts[-1:]
    target = parent / folder_name(entry.label) / Path(*nested)
    if not isinstance(entry.content, str):
        target = target.with_suffix(form.lossless_extension)
    stem, copies = target.stem, 1
    while os.path.lexists(target):
        copies += 1
        target = target.with_stem(f"{stem}-{copies}")
    target.parent.mkdir(parents=True, exist_ok=True)
    if isinstance(entry.content, str):
        shutil.copyfile(entry.content, target)
    else:
        form.write(form.decode(entry.content)[0], target)
    return target
