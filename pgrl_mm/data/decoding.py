"""Decoding samples in parallel, skipping the unreadable ones.

Files are decoded once, into a memory-mapped cache that is keyed by their names, sizes and times. What is read back
must fit the checksum that was stored with it.
"""

import hashlib
import json
import os
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock
from joblib import Parallel, cpu_count, delayed

from ..errors import PgrlError, UnreadableError
from ..files import atomic_path, cache_folder, read_json, write_json, writing
from ..modalities.formats import Content, Cut, Format, Span, file_of
from ..progress import log, progress_bar
from .pruning import MAX_CACHE_BYTES, prune
from .storage import collect, mapped

_CHUNK = 128
_WORTH_PROCESSES = 4000
_DECODER_VERSION = 3


@dataclass
class Tally:
    """What happened to a list of samples."""

    skipped: dict[int, str] = field(default_factory=dict)  # position in the list: cause
    changes: Counter[str] = field(default_factory=Counter)
    cuts: Counter[str] = field(default_factory=Counter)  # the fields of Cut, summed


def _decode_chunk(form: Format, contents: Sequence[Content], start: int) -> tuple[np.ndarray, Tally]:
    samples, tally = [], Tally()
    for position, content in enumerate(contents, start):
        try:
            # Opening a pipe or a device would block.
            if (file := file_of(content)) is not None and not os.path.isfile(file):
                raise UnreadableError("it does not exist, or is not a plain file")
            sample, changes = form.decode(content)
        except UnreadableError as error:
            tally.skipped[position] = str(error)
        else:
            samples.append(sample)
            for change in changes:
                tally.changes[str(change)] += 1
                if isinstance(change, Cut):
                    tally.cuts.update(vars(change))
    return np.array(samples, form.dtype).reshape(-1, *form.shape), tally


def decode_chunks(form: Format, contents: Sequence[Content], tally: Tally) -> Iterator[np.ndarray]:
    """Yield the readable samples in order, and fill in `tally` on the way."""
    threads = os.environ.get("OMP_NUM_THREADS", "")
    workers = max(1, int(threads)) if threads.isdigit() else min(cpu_count(), 16)
    if form.holds_gil and (len(contents) < _WORTH_PROCESSES or not isinstance(contents[0], str)):
        workers = 1
    parallel = Parallel(workers, prefer="processes" if form.holds_gil else "threads", return_as="generator")
    starts = range(0, len(contents), _CHUNK)
    with progress_bar("Decoding", len(starts), leave=False) as bar:
        for chunk, part in parallel(delayed(_decode_chunk)(form, contents[i : i + _CHUNK], i) for i in starts):
            tally.skipped.update(part.skipped)
            tally.changes.update(part.changes)
            tally.cuts.update(part.cuts)
            bar.update()
            yield chunk


def decode(form: Format, contents: Sequence[Content]) -> tuple[np.ndarray, Tally]:
    """Return the readable samples, as one array that must not be written to, and what happened to all."""
    tally = Tally()
    if not contents or not file_of(contents[0]):
        chunks = decode_chunks(form, contents, tally) if contents else ()
        return collect(chunks, (len(contents), *form.shape), form.dtype), tally
    folder = cache_folder("decoded")
    data = folder / f"{_key(form, contents)}.bin"
    with writing(folder), FileLock(data.with_suffix(".lock")):
        with suppress(PgrlError, OSError, KeyError, ValueError):
            if stored := _verified_tally(data):
                return _open(data, form), stored
            log.warning(f"{data} has changed since it was stored, so the files are decoded again.")
        prune(folder, MAX_CACHE_BYTES)
        digest = hashlib.sha256()
        with atomic_path(data) as scratch, scratch.open("wb") as stream:
            for chunk in decode_chunks(form, contents, tally):
                stream.write(content := chunk.tobytes())
                digest.update(content)
        record = vars(tally)
        write_json(data.with_suffix(".json"), record | {"checksum": _checksum(data, digest.hexdigest(), record)})
        return _open(data, form), tally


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


def _open(data: Path, form: Format) -> np.ndarray:
    data.touch()
    with data.open("rb") as stream:
        return mapped(stream, form.shape, form.dtype, "r")
