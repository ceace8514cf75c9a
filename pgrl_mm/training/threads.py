"""Using only as many threads as there are free cores.

Threads that share a core wait for each other at the end of every operation, which is far slower than one thread.
"""

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager

import psutil
import torch
from joblib import cpu_count
from threadpoolctl import ThreadpoolController

_WINDOW = 0.3  # seconds
_TOLERATED = 0.4  # of a core: a desktop's background work does not cost a thread


def threads_for(most: int, cores: int, used_by_others: float) -> int:
    return max(1, min(most, int(cores - used_by_others + _TOLERATED)))


@contextmanager
def thread_count_kept() -> Iterator[None]:
    """Around a library that shares torch's OpenMP. Numba sets its thread count to every core when it starts."""
    count = torch.get_num_threads()
    try:
        yield
    finally:
        torch.set_num_threads(count)


class Threads:
    """Follows the other processes' load, unless the user has set OMP_NUM_THREADS."""

    def __init__(self) -> None:
        self.count = self._original = torch.get_num_threads()
        self._most = min(self.count, cpu_count())  # joblib knows affinity and container quotas
        self._adapts = "OMP_NUM_THREADS" not in os.environ and self.count > 1
        if self._adapts:
            self._blas = ThreadpoolController().select(user_api="blas")
            self._original_blas = self._blas.limit()
            self._last, self._wanted = _sample(), self._most
            self._use(self._most)

    def adjust(self) -> None:
        if not self._adapts or time.perf_counter() - self._last[0] < _WINDOW:
            return
        before, self._last = self._last, _sample()
        wall, busy, own = (now - then for now, then in zip(self._last, before, strict=True))
        wanted = threads_for(self._most, len(_allowed_cores()), (busy - own) / wall)
        # Two windows must agree, because every change alters the rounding of sums, and so the result.
        agreed = sorted((self._wanted, wanted, self.count))[1]
        self._wanted = wanted
        if agreed != self.count:
            self._use(agreed)

    def restore(self) -> None:
        if self._adapts:
            self._original_blas.restore_original_limits()
            torch.set_num_threads(self._original)

    def _use(self, count: int) -> None:
        self.count = count
        self._blas.limit(limits=count)
        torch.set_num_threads(count)


def _allowed_cores() -> set[int]:
    return os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))


def _sample() -> tuple[float, float, float]:
    """The clock, the busy time of the cores that this process may use, and its own share of that."""
    allowed = _allowed_cores()
    cores = (times for core, times in enumerate(psutil.cpu_times(percpu=True)) if core in allowed)
    busy = sum(times.user + times.system + getattr(times, "nice", 0) for times in cores)
    return time.perf_counter(), busy, time.process_time()
