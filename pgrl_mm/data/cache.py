"""Files are decoded once, into a memory-mapped cache that is keyed by their names, sizes and times.

What is read back must fit the checksum that was stored with it.
"""

import hashlib
import json
import os
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock

from ..errors import PgrlError
from ..files import atomic_path, cache_folder, read_json, write_json, writing
from ..modalities.formats import Content, Format, Span, file_of
from ..progress import log
from .decoding import Tally, decode_chunks
from .pruning import prune
from .storage import collect

MAX_CACHE_BYTES = 30 * 2**30
_DECODER_VERSION = 3


def decode(form: Format, contents: Sequence[Content]) -> tuple[np.ndarray, Tally]:
    """The readable samples, as one array that must not be written to."""
    if not contents or not file_of(contents[0]):
        return _decode_uncached(form, contents)
    folder = cache_folder("decoded")
    data = folder / f"{_key(form, contents)}.bin"
    with writing(folder), FileLock(data.with_suffix(".lock")):
        with suppress(PgrlError, OSError, KeyError, ValueError):
            if tally := _verified_tally(data):
                return _open(data, form, len(contents) - len(tally.skipped)), tally
            log.warning(f"{data} has changed since it was stored, so the files are decoded again.")
        prune(folder, MAX_CACHE_BYTES)
        tally, digest = Tally(), hashlib.sha256()
        with atomic_path(data) as scratch, scratch.open("wb") as stream:
            for chunk in decode_chunks(form, contents, tally):
                stream.write(content := chunk.tobytes())
                digest.update(content)
        record = vars(tally)
        write_json(data.with_suffix(".json"), record | {"checksum": _checksum(data, digest.hexdigest(), record)})
        return _open(data, form, len(contents) - len(tally.skipped)), tally


def _decode_uncached(form: Format, contents: Sequence[Content]) -> tuple[np.ndarray, Tally]:
    tally = Tally()

    def padded() -> Iterator[np.ndarray]:
        yield from decode_chunks(form, contents, tally) if contents else ()
        yield np.zeros((len(tally.skipped), *form.shape), form.dtype)

    x = collect(padded(), (len(contents), *form.shape), form.dtype)
    return x[: len(contents) - len(tally.skipped)], tally


def _key(form: Format, contents: Sequence[Content]) -> str:
    digest = hashlib.sha256(repr((_DECODER_VERSION, form.model_dump(exclude={"flip"}))).encode())
    for content in contents:
        file = str(file_of(content))
        try:
            stat = os.stat(file)
            # The change time also catches a copy that restored the modification time.
            stamp = (stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns)
        except (OSError, ValueError):
            stamp = (0, 0, 0)
        digest.update(ascii((content if isinstance(content, Span) else file, stamp)).encode())
    return digest.hexdigest()[:32]


def _checksum(data: Path, digest: str, record: dict[str, Any]) -> str:
    """It covers the record too, whose list of skipped files says which sample gets which label."""
    return hashlib.sha256(json.dumps([data.stem, digest, record]).encode()).hexdigest()


def _verified_tally(data: Path) -> Tally | None:
    record = read_json(data.with_suffix(".json"))
    stored = record.pop("checksum")
    with data.open("rb") as stream:
        if stored != _checksum(data, hashlib.file_digest(stream, "sha256").hexdigest(), record):
            return None
    skipped = {int(i): cause for i, cause in record["skipped"].items()}
    return Tally(skipped, Counter(record["changes"]), Counter(record["cuts"]))


def _open(data: Path, form: Format, count: int) -> np.ndarray:
    shape = (count, *form.shape)
    data.touch()
    x = np.memmap(data, form.dtype, "r", shape=shape) if shape[0] else np.empty(shape, form.dtype)
    return np.asarray(x)
