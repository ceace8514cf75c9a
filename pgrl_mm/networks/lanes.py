"""Frozen layers on slices of a batch side by side, one core each.

No core then waits for another at the end of each operation.
"""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import torch
from torch import Tensor

from ..backend import keras

T = TypeVar("T")
R = TypeVar("R")
_MOST_LANES = 8  # more would queue for the interpreter


def lanes_for(batch: Tensor) -> int:
    threads = torch.get_num_threads()
    infers = not (torch.is_grad_enabled() or torch.jit.is_tracing())
    return threads if infers and threads <= min(_MOST_LANES, len(batch)) and batch.is_cpu else 1


def side_by_side(work: Callable[[T], R], parts: Iterable[T], lanes: int) -> list[R]:
    threads, mixed = torch.get_num_threads(), torch.is_autocast_enabled("cpu")

    def in_a_lane(part: T) -> R:
        torch.set_num_threads(1)
        # Each thread has its own of these.
        with torch.no_grad(), keras.device("cpu"), torch.autocast("cpu", enabled=mixed, cache_enabled=False):
            return work(part)

    try:
        with ThreadPoolExecutor(lanes) as pool:
            return list(pool.map(in_a_lane, parts))
    finally:
        torch.set_num_threads(threads)
