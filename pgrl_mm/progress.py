"""Notices and progress bars, on stderr."""

import logging
import os
import sys
from typing import Any

from tqdm import tqdm

log = logging.getLogger("pgrl_mm")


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
