"""Arrays of samples that live in memory when small and in a mapped file when large."""

import math
import os
import tempfile
from collections.abc import Iterable, Iterator
from typing import IO, Any, Literal

import numpy as np

from ..files import cache_folder, writing

IN_MEMORY_BYTES = 256 * 2**20
CHUNK_BYTES = 4 * 2**20


def chunks_of(array: np.ndarray, rows: np.ndarray | None = None) -> Iterator[np.ndarray]:
    """Split row numbers so that each piece reads a few megabytes."""
    rows = np.arange(len(array)) if rows is None else rows
    step = max(1, CHUNK_BYTES // (array.itemsize * math.prod(array.shape[1:])))
    for start in range(0, len(rows), step):
        yield rows[start : start + step]


def collect(chunks: Iterable[np.ndarray], shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Join chunks into one writable array, of the given shape or with fewer rows."""
    if math.prod(shape) * np.dtype(dtype).itemsize <= IN_MEMORY_BYTES:
        return np.concatenate([np.empty((0, *shape[1:]), dtype), *chunks], dtype=dtype)
    folder = cache_folder("decoded")
    # Plain writes report a full disk; writes through a map would kill the process instead.
    with writing(folder), tempfile.TemporaryFile(dir=folder) as stream:
        for chunk in chunks:
            stream.write(np.ascontiguousarray(chunk, dtype).data)
        stream.flush()
        return mapped(stream, shape[1:], dtype, "r+")


def mapped(stream: IO[bytes], shape: tuple[int, ...], dtype: Any, mode: Literal["r", "r+"]) -> np.ndarray:
    """Return the rows of this shape that an open file holds, without reading them."""
    count = stream.seek(0, os.SEEK_END) // (np.dtype(dtype).itemsize * math.prod(shape))
    return np.asarray(np.memmap(stream, dtype, mode, shape=(count, *shape))) if count else np.empty((0, *shape), dtype)
