"""Choosing what runs a stored model: ONNX Runtime, which starts at once, or torch, which can use an accelerator."""

import os
import sys
from contextlib import suppress
from functools import lru_cache

from ..errors import PgrlError, suggest
from ..evaluation.answers import Classify
from ..evaluation.onnx_runtime import on_stored, onnx_predictor
from ..files import cache_folder
from ..runs.stored import StoredRun
from .onnx_copy import onnx_copy

DEVICES = ("auto", "cpu", "cuda", "mps")


def classifier_for(run: StoredRun, device: str = "auto", small_job: bool = False) -> Classify:
    """Return the run's model as a function of stored samples. `auto` is CUDA if there is one, and else the CPU."""
    if device not in DEVICES:
        raise PgrlError(f"Unknown device {device!r}. {suggest(str(device), DEVICES)}")
    # Importing Keras takes longer than a small job. Once that is paid for, the copy saves nothing.
    if small_job and device in ("auto", "cpu") and not sys.modules.get("keras"):
        with suppress(PgrlError):  # a user's own backbone may have a layer that ONNX lacks
            if os.access(cache_folder("onnx"), os.W_OK):  # or else every call would convert it again
                return _with_onnx(run)
    return _with_torch(run, device)


@lru_cache(maxsize=1)
def _with_onnx(run: StoredRun) -> Classify:
    return on_stored(onnx_predictor(onnx_copy(run)), run.form)


def _with_torch(run: StoredRun, name: str) -> Classify:
    import torch

    from ..backend import keras
    from ..training.devices import choose_device

    device = choose_device("cpu" if name == "auto" and not torch.cuda.is_available() else name)
    with keras.device(str(device)):
        elsewhere = run.model.weights[0].value.device.type != device.type  # it was loaded before
        return (StoredRun(run.path) if elsewhere else run).classifier
