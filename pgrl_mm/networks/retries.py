"""Asking a busy server again, on the schedule of Hugging Face's client, which spares its first question this."""

import re
import time
from collections.abc import Callable
from contextlib import suppress
from email.utils import parsedate_to_datetime
from typing import Any, TypeVar

from ..progress import log

_PASSING_STATUSES = (429, 500, 502, 503, 504)
_WAITS = (1, 2, 4, 8, 8)  # seconds
_LONGEST_WAIT = 330  # in all; the hub counts requests over five minutes
T = TypeVar("T")


def is_passing(error: BaseException) -> bool:
    return _busy_response(error) is not None


def patiently(ask: Callable[[], T]) -> T:
    waited = 0.0
    for usual in _WAITS:
        try:
            return ask()
        except Exception as error:
            if (response := _busy_response(error)) is None:
                raise
            seconds = max(usual, _asked_to_wait(response.headers))
            if (waited := waited + seconds) > _LONGEST_WAIT:
                raise
        log.warning(f"The hub answered {response.status_code}, so it is asked again in {seconds:.0f} s.")
        time.sleep(seconds)
    return ask()


def _busy_response(error: BaseException | None) -> Any:
    while error is not None:
        response = getattr(error, "response", None)
        if getattr(response, "status_code", None) in _PASSING_STATUSES:
            return response
        error = error.__cause__
    return None


def _asked_to_wait(headers: Any) -> float:
    """Retry-After is seconds or a date. The hub's own RateLimit header has the seconds as `t`."""
    asked = headers.get("Retry-After", "").strip()
    if seconds := re.fullmatch(r"(\d+(\.\d+)?)", asked) or re.search(r"\bt=(\d+)", headers.get("RateLimit", "")):
        return float(seconds[1])
    with suppress(ValueError, OverflowError):
        return parsedate_to_datetime(asked).timestamp() - time.time()
    return 0
