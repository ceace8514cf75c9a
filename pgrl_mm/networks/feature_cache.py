"""What published, frozen layers made of each sample, kept between runs and found again by the sample's content."""

import hashlib
import sqlite3
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress

import numpy as np

from ..data.pruning import prune
from ..errors import PgrlError
from ..files import CACHE_CURE, cache_folder
from ..progress import log

MAX_BYTES = 8 * 2**30
_PATIENCE = 60  # seconds, for another process's write


class FeatureCache:
    """One SQLite file for each set of layers. It only saves time, so a cache that fails is passed over.

    A row counts only with a checksum that fits it, its sample and its layers.
    """

    def __init__(self, layers_digest: str, width: int) -> None:
        self._name, self._width, self._path = layers_digest[:32], width, None
        self._said: set[str] = set()
        self._room = 0.0  # how large the file may grow before the folder is looked at again
        with suppress(PgrlError, OSError):
            self._path = cache_folder("features") / f"{self._name}.sqlite"
            self._path.touch()

    def through(self, samples: np.ndarray, compute: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Return a float16 row for each sample. `compute` gets those that are not known yet.

        A stored row may be longer, and then begins with the features.
        """
        keys = [hashlib.sha256(np.ascontiguousarray(sample).data).digest() for sample in samples]
        rows, known = np.empty((len(keys), self._width), np.float16), self._read(keys)
        missing = np.array([len(known.get(key, b"")) < rows[0].nbytes for key in keys])
        for i in np.flatnonzero(~missing):
            rows[i] = np.frombuffer(known[keys[i]], np.float16, self._width)
        if missing.any():
            rows[missing] = compute(samples[missing])
            self._write({keys[i]: rows[i].tobytes() for i in np.flatnonzero(missing)})
        return rows

    def _read(self, keys: list[bytes]) -> dict[bytes, bytes]:
        query = (
            f"SELECT key, row, checksum FROM rows JOIN checksums USING (key) WHERE key IN ({','.join('?' * len(keys))})"
        )
        found = []
        with suppress(sqlite3.Error, OSError, UnicodeError), self._database() as database:
            found = database.execute(query, keys).fetchall()
        intact = {
            key: row
            for key, row, checksum in found
            if isinstance(key, bytes) and isinstance(row, bytes) and checksum == self._checksum(key, row)
        }
        if len(intact) < len(found):
            self._say(f"Features in {self._path} have changed since they were stored, so they are computed again.")
        return intact

    def _write(self, rows: dict[bytes, bytes]) -> None:
        try:
            with self._database() as database:
                if self._has_room(sum(map(len, rows.values()))):
                    database.executemany("INSERT OR REPLACE INTO rows VALUES (?, ?)", rows.items())
                    checksums = [(key, self._checksum(key, row)) for key, row in rows.items()]
                    database.executemany("INSERT OR REPLACE INTO checksums VALUES (?, ?)", checksums)
        except (sqlite3.Error, OSError, UnicodeError) as error:
            if getattr(error, "sqlite_errorname", "").startswith(("SQLITE_FULL", "SQLITE_IOERR")):
                self._say(f"Cannot keep features in {self._path} for later runs: {error}. {CACHE_CURE}")

    def _has_room(self, more: int) -> bool:
        if self._path is None or (size := self._path.stat().st_size + more) > MAX_BYTES:
            return False
        if size > self._room:  # a tenth of the limit is freed, so this is seldom
            self._room = MAX_BYTES - prune(self._path.parent, 0.9 * MAX_BYTES - size, keep=self._path)
        return True

    def _checksum(self, key: bytes, row: bytes) -> bytes:
        return hashlib.sha256(self._name.encode() + key + row).digest()

    def _say(self, notice: str) -> None:
        if notice not in self._said:
            self._said.add(notice)
            log.warning(notice)

    @contextmanager
    def _database(self) -> Iterator[sqlite3.Connection]:
        try:
            with closing(sqlite3.connect(self._path or ":memory:", timeout=_PATIENCE)) as database, database:
                database.execute("PRAGMA synchronous = OFF")
                database.execute("CREATE TABLE IF NOT EXISTS rows (key BLOB PRIMARY KEY, row BLOB)")
                database.execute("CREATE TABLE IF NOT EXISTS checksums (key BLOB PRIMARY KEY, checksum BLOB)")
                yield database
        except sqlite3.DatabaseError as error:
            if self._path and not isinstance(error, sqlite3.OperationalError):  # damaged, and not just busy or full
                self._path.unlink(missing_ok=True)
            raise
