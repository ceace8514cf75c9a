"""Decoded, labelled samples."""

import hashlib
import zlib
from dataclasses import dataclass

import numpy as np

from .storage import chunks_of, collect


@dataclass(frozen=True)
class Samples:
    x: np.ndarray  # in the stored form of a Format
    y: np.ndarray  # class numbers
    paths: list[str]

    def __len__(self) -> int:
        return len(self.y)

    def take(self, rows: np.ndarray) -> "Samples":
        """A writable copy of some rows."""
        shape = (len(rows), *self.x.shape[1:])
        x = collect((self.x[chunk] for chunk in chunks_of(self.x, rows)), shape, self.x.dtype)
        return Samples(x, self.y[rows], [self.paths[row] for row in rows])

    def digest(self) -> str:
        digest = hashlib.sha256(self.y.tobytes() + ascii(self.paths).encode())
        for chunk in chunks_of(self.x):
            digest.update(self.x[chunk[0] : chunk[-1] + 1].data)
        return digest.hexdigest()

    def find_in(self, other: "Samples") -> np.ndarray:
        """For each sample, the row of `other` with the same content, or −1."""
        rows_by_checksum = {zlib.crc32(sample.data): row for row, sample in enumerate(other.x)}
        found = np.full(len(self), -1)
        for i, sample in enumerate(self.x if len(other) else ()):
            row = rows_by_checksum.get(zlib.crc32(sample.data))
            if row is not None and np.array_equal(sample, other.x[row]):
                found[i] = row
        return found
