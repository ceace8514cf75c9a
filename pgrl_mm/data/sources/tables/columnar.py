"""Parquet and Arrow tables. Pictures or sound that lie inside one are written to the cache once, within limits."""

import hashlib
import io
import json
import os
import re
import shutil
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import soundfile
from filelock import FileLock
from PIL import Image

from ....errors import PgrlError, missing_extra
from ....files import atomic_folder, cache_folder, writing
from ....modalities.lookup import MODALITY_BY_EXTENSION
from ....progress import log
from ...listing import extension_of
from ...pruning import MAX_CACHE_BYTES, prune
from ..rows import Hints
from .finder import Finder
from .records import cell_text
from .table import SEVERAL, Table

COLUMNAR = {".parquet": "Parquet", ".arrow": "Arrow", ".arrows": "Arrow", ".ipc": "Arrow", ".feather": "Arrow"}
SHARD = re.compile(r"(.*?)[-_.]?(\d{1,9})-of-(\d{1,9})(-[0-9a-f]+)?")
_ODD_JSON = (OSError, LookupError, ValueError, TypeError, AttributeError, RecursionError)
_ROWS_AT_ONCE = 64
_BYTES_OF_ANY_ROW = 64
Batches = Callable[[str], Iterable[Any]]  # a column's values, a few rows at a time
_MOST_EXPANSION, _ALWAYS_ALLOWED_BYTES = 100, 32 * 2**20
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


class _Allowance:
    """How much a compressed table may still grow, in memory and in the cache together."""

    def __init__(self, path: Path) -> None:
        self._path, self.left = path, max(_ALWAYS_ALLOWED_BYTES, _MOST_EXPANSION * path.stat().st_size)

    def spend(self, size: int) -> None:
        self.left -= size
        if self.left < 0:
            raise PgrlError(
                f"{self._path} unpacks to more than the limit of {_MOST_EXPANSION} times its size, or "
                f"{_ALWAYS_ALLOWED_BYTES // 2**20} MiB for a small file. If it is sound, save its samples as files."
            )


def read_columnar(path: Path, finder: Finder, hints: Hints) -> Table:
    kind = COLUMNAR[path.suffix.lower()]
    try:
        import pyarrow
    except ImportError:
        raise missing_extra(f"The {kind} file {path}", "pyarrow") from None
    try:
        with path.open("rb") as stream:
            allowance = _Allowance(path)
            schema, batches = _open_parquet(stream, allowance) if kind == "Parquet" else _open_arrow(stream)
            return _read(path, schema, batches, allowance)
    except MemoryError:
        raise
    except (pyarrow.ArrowException, OSError) as error:
        raise PgrlError(
            f"Cannot read {path} as {kind}: {str(error).rstrip('.')}. "
            "Download it again; a clone made without Git LFS holds only a pointer to it."
        ) from None


def is_stale_cache(table: Path) -> bool:
    """Whether this is an Arrow file that Hugging Face's `save_to_disk` does not list: the cache of a later step."""
    with suppress(*_ODD_JSON):
        return table.suffix == ".arrow" and {"filename": table.name} not in _beside(table, "state.json")["_data_files"]
    return False


def _beside(table: Path, name: str) -> Any:
    return json.loads(table.with_name(name).read_bytes())


def _class_names(table: Path, metadata: dict[bytes, bytes]) -> dict[str, dict[str, str]]:
    """For each column of class numbers or lists of them, the name of each number. -1 means none."""
    with suppress(*_ODD_JSON):
        own = metadata.get(b"huggingface")
        features = (json.loads(own)["info"] if own else _beside(table, "dataset_info.json"))["features"]
        kinds = {
            name: kind[0] if isinstance(kind, list) else kind.get("feature", kind) for name, kind in features.items()
        }
        return {
            column: {str(number): str(name) for number, name in enumerate(kind["names"])} | {"-1": ""}
            for column, kind in kinds.items()
            if "names" in kind
        }
    return {}


def _open_parquet(stream: BinaryIO, allowance: _Allowance) -> tuple[Any, Batches]:
    from pyarrow.parquet import ParquetFile

    file = ParquetFile(stream)
    groups = [file.metadata.row_group(number).total_byte_size for number in range(file.num_row_groups)]
    # One value may fill a group, and stand for every row of it.
    rows = min(_ROWS_AT_ONCE, allowance.left // max([1, *groups]))
    allowance.spend(sum(groups) if sum(groups) > allowance.left else file.metadata.num_rows * _BYTES_OF_ANY_ROW)
    return file.schema_arrow, lambda name: (batch.column(0) for batch in file.iter_batches(rows, columns=[name]))


def _open_arrow(stream: BinaryIO) -> tuple[Any, Batches]:
    from pyarrow import ipc

    has_index = stream.read(6) == b"ARROW1"

    def opened() -> Any:
        stream.seek(0)
        return ipc.open_file(stream) if has_index else ipc.open_stream(stream)

    def batches(name: str) -> Iterator[Any]:
        reader = opened()
        for batch in map(reader.get_batch, range(reader.num_record_batches)) if has_index else reader:
            yield from (batch.column(name).slice(row, _ROWS_AT_ONCE) for row in range(0, len(batch), _ROWS_AT_ONCE))

    return opened().schema, batches


def _read(path: Path, schema: Any, batches: Batches, allowance: _Allowance) -> Table:
    def values(name: str) -> Iterator[Any]:
        return (value for batch in batches(name) for value in _python_values(batch))

    table, columns = Table(path, list(schema.names), [], "row"), []
    class_names = _class_names(path, schema.metadata or {})
    for index, column in enumerate(schema):
        if _holds_samples(column, values(column.name)):
            cells = _unpacked(path, column.name, values(column.name), allowance)
            # Hugging Face may also keep only the paths in such a column.
            table.embedded += [index] if any(map(os.path.isabs, cells)) else []
        else:
            cells = []
            for cell in map(cell_text, values(column.name)):
                allowance.spend(len(cell) + 1)
                cells.append(cell)
        if names := class_names.get(column.name):
            cells = [SEVERAL.join(names.get(number, number) for number in cell.split(SEVERAL)) for cell in cells]
            table.class_columns.append(index)
        columns.append(cells)
    rows = enumerate(zip(*columns, strict=True), start=1)
    table.rows = [(number, list(cells)) for number, cells in rows if any(cells)]
    return table


def _python_values(batch: Any) -> list[Any]:
    """Some types have none, such as nanoseconds without pandas. They are text then, or else empty."""
    with suppress(ValueError, OverflowError, LookupError, ImportError, NotImplementedError):
        return batch.to_pylist()
    with suppress(ValueError, NotImplementedError):
        return batch.cast("string").to_pylist()
    return [None] * len(batch)


def _holds_samples(column: Any, values: Iterator[Any]) -> bool:
    from pyarrow import types

    if types.is_struct(column.type):
        fields = {field.name for field in column.type}
        return "bytes" in fields or {"array", "sampling_rate"} <= fields
    if types.is_binary(column.type) or types.is_large_binary(column.type) or types.is_binary_view(column.type):
        return bool(sniff(next(filter(None, values), b"")))
    return False


def _unpacked(path: Path, column: str, samples: Iterable[Any], allowance: _Allowance) -> list[str]:
    """Write a column's samples to the cache unless they are there, and return the path of each."""
    stat = path.stat()
    version = ascii((path.resolve(), column, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns))
    folder = cache_folder("unpacked") / hashlib.sha256(version.encode()).hexdigest()[:24]
    with writing(folder), FileLock(folder.with_suffix(".lock")):
        if (cells := _unchanged_cells(folder)) is None:
            shutil.rmtree(folder, ignore_errors=True)
            prune(folder.parent, MAX_CACHE_BYTES)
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


def _write_sample(value: Any, folder: Path, row: int, allowance: _Allowance) -> tuple[str, bool]:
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
