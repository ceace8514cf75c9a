"""Frozen layers on slices of a batch side by side, one core each.

No core then waits for another at the end of each operation, and each may use NumPy's products.
"""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any, TypeVar

import torch
from threadpoolctl import ThreadpoolController
from torch import Tensor

from ..backend import keras
from .products import numpy_is_faster_for

T = TypeVar("T")
R = TypeVar("R")
_MOST_LANES = 8  # more would queue for the interpreter


def lanes_for(batch: Tensor) -> int:
    threads = torch.get_num_threads()
    return threads if threads <= min(_MOST_LANES, len(batch)) and numpy_is_faster_for(batch) else 1


def side_by_side(work: Callable[[T], R], parts: Iterable[T], lanes: int) -> list[R]:
    def in_a_lane(part: T) -> R:
        torch.set_num_threads(1)
        with torch.no_grad(), keras.device("cpu"):  # each thread has its own
            return work(part)

    threads = torch.get_num_threads()
    try:
        with _blas().limit(limits=1), ThreadPoolExecutor(lanes) as pool:
            return list(pool.map(in_a_lane, parts))
    finally:
        torch.set_num_threads(threads)


@cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")
