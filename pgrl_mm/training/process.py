"""The process's threads and random generators, which belong to the caller, and are only borrowed."""

import random
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

import numpy as np
import torch
from joblib import cpu_count
from threadpoolctl import threadpool_limits


@contextmanager
def generators_kept() -> Iterator[None]:
    """Afterwards, Python's, NumPy's and torch's global random generators go on from where they were."""
    python, numpy = random.getstate(), np.random.get_state()
    try:
        with torch.random.fork_rng(range(torch.cuda.device_count())):
            yield
    finally:
        random.setstate(python)
        np.random.set_state(numpy)


@contextmanager
def threads_within_quota() -> Iterator[None]:
    """Use no more threads than a container allows, which joblib knows and torch does not. Then put the count back."""
    count, allowed = torch.get_num_threads(), cpu_count()
    try:
        with threadpool_limits(allowed, "blas") if allowed < count else nullcontext():
            torch.set_num_threads(min(count, allowed))
            yield
    finally:
        torch.set_num_threads(count)
