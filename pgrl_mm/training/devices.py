"""Choosing a device and a precision."""

import os
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch

from ..backend import keras
from ..errors import PgrlError
from ..progress import log


def choose_device(name: str = "auto") -> torch.device:
    available = {"cuda": torch.cuda.is_available(), "mps": torch.backends.mps.is_available(), "cpu": True}
    obstacles = {kind: _obstacle_to_sharing(kind) for kind, present in available.items() if present}
    if name == "auto":
        name = next(kind for kind, obstacle in obstacles.items() if not obstacle)
        for obstacle in filter(None, obstacles.values()):
            log.warning(f"{obstacle}, so this job runs on the CPU.")
    if not available[name]:
        raise PgrlError(f"torch finds no {name} device on this machine. Use --device cpu or --device auto.")
    if obstacles[name]:
        raise PgrlError(f"{obstacles[name]}. Start fewer processes, or use --device cpu.")
    if name == "cuda":
        torch.cuda.set_device(int(os.environ.get("LOCAL_RANK", 0)))
        return torch.device("cuda", torch.cuda.current_device())
    return torch.device(name)


def _obstacle_to_sharing(kind: str) -> str | None:
    """Why the processes of this torchrun job cannot all use this kind of device."""
    if kind == "cpu" or int(os.environ.get("WORLD_SIZE", 1)) == 1:
        return None
    if kind == "mps":
        return "Several processes cannot exchange gradients on MPS"
    local, gpus = int(os.environ.get("LOCAL_WORLD_SIZE", 1)), torch.cuda.device_count()
    return f"There are {local} processes on this machine, but CUDA devices for only {gpus}" if local > gpus else None


def keras_device() -> torch.device:
    """Where Keras puts new variables, inside or outside a `keras.device` block."""
    return keras.ops.zeros(1).device


def choose_precision(name: str, device: torch.device) -> str:
    """`auto` is bfloat16 only where the hardware has it: emulated, it is slower than float32."""
    if name == "bfloat16" and not has_bfloat16(device.type):
        log.warning(
            "This hardware only emulates bfloat16, which can be many times slower than --set precision=float32."
        )
    if name != "auto":
        return name
    return "bfloat16" if has_bfloat16(device.type) else "float32"


def has_bfloat16(kind: str) -> bool:
    """`kind` is a value of the setting `device`."""
    if kind in ("auto", "cuda") and torch.cuda.is_available():
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return kind in ("auto", "cpu") and _processor_has_bfloat16()


def _processor_has_bfloat16() -> bool:
    # Every processor with AMX has these instructions too. torch names the check privately in some releases.
    check = getattr(torch.cpu, "_is_avx512_bf16_supported", None)
    present = check() if check else torch.cpu.get_capabilities().get("avx512_bf16", False)
    return bool(present and torch.backends.mkldnn.is_available())


def mixed_precision(precision: str, device: torch.device) -> AbstractContextManager[Any]:
    """Weights stay float32. bfloat16 has float32's range, so no loss scaling is needed."""
    if precision != "bfloat16":
        return nullcontext()
    # Cached casts would go stale where a loss takes an optimiser step of its own.
    return torch.autocast(device.type, torch.bfloat16, cache_enabled=False)
