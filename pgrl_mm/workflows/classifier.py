"""What runs a stored model: ONNX Runtime, which starts at once, or torch, which can use an accelerator."""

import hashlib
import os
import sys
from contextlib import suppress

from ..data.pruning import prune
from ..errors import PgrlError, suggest
from ..evaluation.answers import Classify, on_stored
from ..evaluation.onnx_runtime import onnx_predictor
from ..files import atomic_path, cache_folder
from ..progress import log
from ..runs import folder as files
from ..runs.stored import StoredRun
from ..version import VERSION

DEVICES = ("auto", "cpu", "cuda", "mps")
_MOST_CACHED_BYTES = 2**30


def classifier_for(run: StoredRun, device: str = "auto", small_job: bool = False) -> Classify:
    """Return the run's model as a function of stored samples. `auto` is CUDA if there is one, and else the CPU."""
    if device not in DEVICES:
        raise PgrlError(f"Unknown device {device!r}. {suggest(str(device), DEVICES)}")
    # Importing Keras takes longer than a small job. Once that is paid for, the copy saves nothing.
    if small_job and device in ("auto", "cpu") and not sys.modules.get("keras"):
        with suppress(PgrlError):  # a user's own backbone may have a layer that ONNX lacks
            if os.access(cache_folder("onnx"), os.W_OK):  # or else every call would convert it again
                return on_stored(onnx_predictor(onnx_copy(run)), run.form)
    import torch

    from ..backend import keras
    from ..training.devices import choose_device

    chosen = choose_device("cpu" if device == "auto" and not torch.cuda.is_available() else device)
    with keras.device(str(chosen)):
        elsewhere = run.model.weights[0].value.device.type != chosen.type  # it was loaded before
        return (StoredRun(run.path) if elsewhere else run).classifier


def onnx_copy(run: StoredRun) -> bytes:
    """Return the checked ONNX model, without metadata. Raises PgrlError if the model cannot be converted.

    It is kept in the cache, and never in the run folder, where whoever handed over the run could have put another
    model. Its name is a digest of what it was made from, and one of its own content.
    """
    sources = [*run.path.glob(files.MODEL), *run.path.glob(files.FLAGS)]
    key = _digest(" ".join([VERSION, *(_digest(path.read_bytes()) for path in sources)]).encode())
    with suppress(OSError, PgrlError):
        for path in cache_folder("onnx").glob(f"{key}-*.onnx"):
            if path.stem.endswith(_digest(content := path.read_bytes())):
                path.touch()
                return content

    log.warning("Converting the model to ONNX. This is done once.")
    from .export_formats import to_onnx

    content = to_onnx(run)
    with suppress(OSError, PgrlError):  # without a cache, the next call is only slower
        prune(folder := cache_folder("onnx"), _MOST_CACHED_BYTES)
        with atomic_path(folder / f"{key}-{_digest(content)}.onnx") as scratch:
            scratch.write_bytes(content)
    return content


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32]
