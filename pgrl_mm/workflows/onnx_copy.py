"""A run's model as ONNX, converted once and kept in the cache.

The copy is never in the run folder, where whoever handed over the run could have put another model. Its name is a
digest of what it was made from, and one of its own content.
"""

import hashlib
from contextlib import suppress
from pathlib import Path

from ..data.pruning import prune
from ..errors import PgrlError
from ..files import atomic_path, cache_folder
from ..progress import log
from ..runs import folder as files
from ..runs.stored import StoredRun
from ..version import VERSION

_MOST_BYTES = 2**30


def onnx_copy(run: StoredRun) -> bytes:
    """Return the checked ONNX model, without metadata. Raises PgrlError if the model cannot be converted."""
    sources = [run.path / files.MODEL, *run.path.glob(files.FLAGS)]
    with suppress(OSError, PgrlError):
        for path in cache_folder("onnx").glob(f"{_key(sources)}-*.onnx"):
            if path.stem.endswith(_digest(content := path.read_bytes())):
                path.touch()
                return content

    log.warning("Converting the model to ONNX. This is done once.")
    from .export_formats import to_onnx

    content = to_onnx(run).SerializeToString()
    with suppress(OSError, PgrlError):  # without a cache, the next call is only slower
        prune(folder := cache_folder("onnx"), _MOST_BYTES)
        with atomic_path(folder / f"{_key(sources)}-{_digest(content)}.onnx") as scratch:
            scratch.write_bytes(content)
    return content


def _key(sources: list[Path]) -> str:
    return _digest(" ".join([VERSION, *(_digest(path.read_bytes()) for path in sources)]).encode())


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32]
