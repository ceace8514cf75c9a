"""A run's model as ONNX, converted once and kept in the cache. Using it imports neither torch nor Keras.

The copy is never in the run folder, where whoever handed over the run could have put another model. Its name is a
digest of what it was made from, and one of its own content.
"""

import hashlib
import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np
import onnxruntime
from joblib import cpu_count

from ..data.pruning import prune
from ..errors import PgrlError
from ..evaluation.answers import Answers, Classify, joined
from ..files import atomic_path, cache_folder
from ..modalities.formats import Format
from ..runs import folder as files
from ..runs.stored import StoredRun
from ..version import VERSION

OPSET = 18
Predict = Callable[[np.ndarray], Answers]  # from what a saved model takes
_BATCH = 16
_MOST_BYTES = 2**30


def onnx_copy(run: StoredRun) -> bytes:
    """Return the checked ONNX model, without metadata. Raises PgrlError if the model cannot be converted."""
    sources = [run.path / files.MODEL, *run.path.glob(files.FLAGS)]
    with suppress(OSError, PgrlError):
        for path in cache_folder("onnx").glob(f"{_key(sources)}-*.onnx"):
            if path.stem.endswith(_digest(content := path.read_bytes())):
                path.touch()
                return content

    from .export_formats import to_onnx

    content = to_onnx(run).SerializeToString()
    with suppress(OSError, PgrlError):  # without a cache, the next call is only slower
        prune(folder := cache_folder("onnx"), _MOST_BYTES)
        with atomic_path(folder / f"{_key(sources)}-{_digest(content)}.onnx") as scratch:
            scratch.write_bytes(content)
    return content


def onnx_predictor(content: bytes) -> Predict:
    """Return a function that runs an ONNX model on the processor."""
    options = onnxruntime.SessionOptions()
    threads = os.environ.get("OMP_NUM_THREADS", "")  # it heeds neither this nor a container's limit by itself
    options.intra_op_num_threads = int(threads) if threads.isdigit() else cpu_count()
    session = onnxruntime.InferenceSession(content, options, ["CPUExecutionProvider"])
    return lambda raw: Answers(*session.run(None, {"input": raw}))


def on_stored(predict: Predict, form: Format) -> Classify:
    """Return the same function for any number of stored samples, from one up."""
    return lambda stored: joined(predict(form.to_float(stored[i : i + _BATCH])) for i in range(0, len(stored), _BATCH))


def _key(sources: list[Path]) -> str:
    return _digest(" ".join([VERSION, *(_digest(path.read_bytes()) for path in sources)]).encode())


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32]
