"""Pictures or sound that lie inside a table are written to the cache once, within limits."""

import hashlib
import io
import json
import shutil
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import soundfile
from filelock import FileLock
from PIL import Image

from ....errors import PgrlError
from ....files import atomic_folder, cache_folder, writing
from ....modalities.lookup import MODALITY_BY_EXTENSION
from ....progress import log
from ... import cache
from ...listing import extension_of
from ...pruning import prune

MOST_EXPANSION, ALWAYS_ALLOWED_BYTES = 100, 32 * 2**20
_INDEX = "rows.json"
_BYTES_OF_ANY_FILE = 512
_SOUND_SIGNATURES = {
    b"WAVE": ".wav",
    b"fLaC": ".flac",
    b"OggS": ".ogg",
    b"M4A ": ".m4a",
    b"AIFF": ".aiff",
    b"ID3": ".mp3",
    b"\x1a\x45\xdf\xa3": ".weba",
}


class Allowance:
    """How much a compressed table may still grow, in memory and in the cache together."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self.limit = self._left = max(ALWAYS_ALLOWED_BYTES, MOST_EXPANSION * path.stat().st_size)

    def spend(self, size: int) -> None:
        self._left -= size
        if self._left < 0:
            raise self.exceeded()

    def exceeded(self) -> PgrlError:
        return PgrlError(
            f"{self._path} unpacks to more than the limit of {MOST_EXPANSION} times its size, or "
            f"{ALWAYS_ALLOWED_BYTES // 2**20} MiB for a small file. If it is sound, save its samples as files."
        )


def unpacked(path: Path, column: str, samples: Iterable[Any], allowance: Allowance) -> list[str]:
    """Write a column's samples to the cache unless they are there, and return the path of each."""
    stat = path.stat()
    version = ascii((path.resolve(), column, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns))
    folder = cache_folder("unpacked") / hashlib.sha256(version.encode()).hexdigest()[:24]
    with writing(folder), FileLock(folder.with_suffix(".lock")):
        if (cells := _unchanged_cells(folder)) is None:
            shutil.rmtree(folder, ignore_errors=True)
            prune(folder.parent, cache.MAX_CACHE_BYTES)
            with atomic_folder(folder) as scratch:
                cells = [_write_sample(value, scratch, row, allowance) for row, value in enumerate(samples)]
                (scratch / _INDEX).write_text(json.dumps({"cells": cells, "stamp": _stamp(scratch, cells)}))
        folder.touch()
    return [str(folder / name) if inside else name for name, inside in cells]


def _unchanged_cells(folder: Path) -> list[tuple[str, bool]] | None:
    with suppress(OSError, ValueError, LookupError, TypeError):
        index = json.loads((folder / _INDEX).read_text())
        if index["stamp"] == _stamp(folder, index["cells"]):
            return index["cells"]
        log.warning(f"The samples in {folder} have changed since they were unpacked, so they are unpacked again.")
    return None


def _stamp(folder: Path, cells: list[tuple[str, bool]]) -> str:
    """Writing to a file sets its change time, which cannot be set back."""
    stats = ((folder / name).stat() for name, inside in cells if inside)
    stamps = [(stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns) for stat in stats]
    return hashlib.sha256(json.dumps([cells, stamps]).encode()).hexdigest()


def _write_sample(value: Any, folder: Path, row: int, allowance: Allowance) -> tuple[str, bool]:
    """The sample's name, and whether it is in `folder`. A name from the table never becomes a path to write to."""
    sample = value if isinstance(value, dict) else {"bytes": value}
    content, given = sample.get("bytes"), sample.get("path") or ""
    if content is None and sample.get("array") is not None:
        buffer = io.BytesIO()
        soundfile.write(buffer, np.array(sample["array"], np.float32).T, sample["sampling_rate"], "FLOAT", format="WAV")
        content, given = buffer.getvalue(), ""
    allowance.spend(len(content or given) + _BYTES_OF_ANY_FILE)
    if content is None:
        return given, False
    name = f"{row:06d}{extension_of(given) if extension_of(given) in MODALITY_BY_EXTENSION else sniff(content)}"
    (folder / name).write_bytes(content)
    return name, True


def sniff(content: bytes) -> str:
    """An extension that suits the content, if it is a known kind."""
    for signature, extension in _SOUND_SIGNATURES.items():
        if content.startswith(signature) or content.startswith(signature, 8):
            return extension
    if content[:1] == b"\xff" and content[1:2] >= b"\xe0":
        return ".mp3"
    if content[4:8] == b"ftyp":
        return {b"avif": ".avif", b"heic": ".heic", b"mif1": ".heic"}.get(content[8:12], ".m4a")
    kinds = ("JPEG", "PNG", "WEBP", "TIFF", "BMP", "GIF", "PPM")
    with suppress(Exception), Image.open(io.BytesIO(content), formats=kinds) as picture:
        return f".{str(picture.format).lower()}".replace("mpo", "jpg")
    return ""
