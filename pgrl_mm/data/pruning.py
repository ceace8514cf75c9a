"""Keeping a folder of the cache within its limit."""

import shutil
import time
from contextlib import suppress
from functools import lru_cache
from pathlib import Path

from ..files import SCRATCH_PREFIX

MAX_CACHE_BYTES = 30 * 2**30
# What was used since then may still be in use, by this process or by another.
_IN_USE_SINCE = time.time() - 3600


def prune(folder: Path, limit: float, keep: Path | None = None) -> int:
    """Delete the least recently used entries beyond `limit` bytes, and what killed runs left. Return the bytes left.

    `keep` is neither deleted nor counted. A file may go while it is open, but a folder that may be in use stays.
    """
    left = 0
    with suppress(OSError):  # another process may be pruning too
        entries = [path for path in folder.iterdir() if path != keep and path.suffix not in (".lock", ".json")]
        for used, entry in sorted(((entry.stat().st_mtime, entry) for entry in entries), reverse=True):
            size = _folder_size(entry, used) if entry.is_dir() else entry.stat().st_size
            # SQLite keeps a journal beside a file that it is writing.
            is_scratch = entry.name.startswith(SCRATCH_PREFIX) or entry.name.endswith("-journal")
            is_spared = used > _IN_USE_SINCE and (is_scratch or entry.is_dir())
            if is_spared or (left + size <= limit and not is_scratch):
                left += size
            elif entry.is_dir():
                shutil.rmtree(entry)
            else:
                entry.with_suffix(".json").unlink(missing_ok=True)
                entry.unlink()
    return left


@lru_cache(maxsize=2**16)
def _folder_size(folder: Path, version: float) -> int:
    return sum(file.stat().st_size for file in folder.rglob("*"))
