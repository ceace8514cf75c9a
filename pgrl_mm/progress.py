"""Notices and progress bars, on stderr."""

import logging
import os
import sys
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm

log = logging.getLogger("pgrl_mm")
_LONG_SECONDS, _TIMED_STEPS = 180, 3


def progress_bar(title: str, total: float, **options: Any) -> tqdm:
    """A bar with the time left. It shows when notices do, and redraws rarely in a log file."""
    return tqdm(
        desc=title,
        total=total,
        bar_format="{desc}: {percentage:3.0f}%|{bar}| {elapsed} spent, {remaining} left{postfix}",
        disable=not log.isEnabledFor(logging.WARNING) or os.environ.get("RANK", "0") != "0",
        mininterval=0.3 if sys.stderr.isatty() else 30,
        maxinterval=60,
        delay=1,
        smoothing=0.05,
        **options,
    )


class Forecast:
    """Says once that a pass will be long, and what would be quicker."""

    def __init__(self, what: str, quicker: str) -> None:
        self._what, self._quicker, self._said = what, quicker, False
        self._seconds = deque([0.0] * _TIMED_STEPS, _TIMED_STEPS)

    @contextmanager
    def step(self, steps_left: float) -> Iterator[None]:
        began = time.perf_counter()
        yield
        self._seconds.append(time.perf_counter() - began)
        # The quickest of the last steps, since the first is slow and cached samples take no time.
        if not self._said and (left := min(self._seconds) * steps_left) >= _LONG_SECONDS:
            self._said = True
            log.warning(f"{self._what} will take about {left / 60:.0f} more minutes. {self._quicker}")
