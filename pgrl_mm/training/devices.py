"""Choosing a device, and setting the process up for it."""

import ctypes
import os
import sys
from contextlib import AbstractContextManager, nullcontext, suppress
from typing import Any

import torch

from ..backend import keras
from ..errors import PgrlError

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def choose_device(name: str = "auto") -> torch.device:
    available = {"cuda": torch.cuda.is_available(), "mps": torch.backends.mps.is_available(), "cpu": True}
    if name == "auto":
        name = next(kind for kind, present in available.items() if present)
    if not available[name]:
        raise PgrlError(f"torch finds no {name} device on this machine. Use --device cpu or --device auto.")
    if name == "cuda":
        torch.cuda.set_device(int(os.environ.get("LOCAL_RANK", 0)))
        return torch.device("cuda", torch.cuda.current_device())
    return torch.device(name)


def keras_device() -> torch.device:
    """Where Keras puts new variables, inside or outside a `keras.device` block."""
    return keras.ops.zeros(1).device


def mixed_precision(device: torch.device) -> AbstractContextManager[Any]:
    """bfloat16 on CUDA. It has float32's range, so no loss scaling is needed."""
    if device.type == "cuda" and torch.cuda.is_bf16_supported(including_emulation=False):
        return torch.autocast("cuda", torch.bfloat16)
    return nullcontext()


def keep_freed_memory() -> None:
    """Stop glibc from returning each step's tensors to the kernel, only to fault them in again."""
    if sys.platform == "linux":
        with suppress(OSError, AttributeError):
            libc = ctypes.CDLL(None)
            libc.mallopt(_M_MMAP_THRESHOLD, 32 * 2**20)
            libc.mallopt(_M_TRIM_THRESHOLD, 256 * 2**20)
