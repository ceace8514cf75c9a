"""Bringing deep and floating-point pixels to 8 bits. The value that becomes 255 is called white."""

from collections.abc import Sequence

import numpy as np

from ...errors import UnreadableError

FULL_16_BIT = 65535.0
UNIT_LIMIT = 2.0  # floats up to here are meant to run from 0 to 1
_WHITES = tuple(2.0**bits - 1 for bits in (8, 10, 12, 14, 16))
_RINGING = 0.25  # resampling and sharpening push floats this far beyond their range
_STRAY_SHARE = 1e-4
_MIXED_SHARE = 0.25


def usual_peak(values: np.ndarray) -> float:
    """The highest value, apart from a few hot pixels."""
    brightest = (values[..., :3].max(axis=2) if values.ndim == 3 else values).ravel()
    rank = max(0, len(brightest) - 1 - max(1, int(_STRAY_SHARE * len(brightest))))
    return float(np.partition(brightest, rank)[rank])


def integer_white(peak: float) -> float:
    return next((white for white in _WHITES if peak <= white), peak)


def float_white(peak: float) -> float:
    return 1.0 if peak <= UNIT_LIMIT else next((white for white in _WHITES if peak <= white * (1 + _RINGING)), peak)


def common_float_white(peaks: Sequence[float]) -> float | None:
    """None if there is no common scale, because many pictures run to 1 and others to 255."""
    white = float_white(max(peaks, default=0))
    in_unit_range = sum(0.5 < peak <= UNIT_LIMIT for peak in peaks)
    return None if not peaks or (white == 255 and in_unit_range >= _MIXED_SHARE * len(peaks)) else white


def is_normalised(low: float, white: float) -> bool:
    return low < -_RINGING * white


def scaled(values: np.ndarray, white: float, changes: list[str]) -> np.ndarray:
    """8-bit pixels on the data set's scale."""
    low, high = float(values.min()), float(values.max())
    if is_normalised(low, white) or (high > 2 * white and np.median(values) > 2 * white):
        raise UnreadableError(f"its values run from {low:g} to {high:g}, but this data's run from 0 to {white:g}")
    if low < -white / 510 or high > white * 511 / 510:
        changes.append("clipped to the scale")
    return _rounded(values, 255 / white)


def scaled_alone(values: np.ndarray, peak: float) -> np.ndarray:
    """8-bit pixels where a format records no scale: 16-bit integers, floats up to 1, or any numbers up to 255."""
    if values.dtype.kind == "u" and values.dtype.itemsize == 2 and peak > 255:
        factor = 255 / FULL_16_BIT
    else:
        factor = 255.0 if values.dtype.kind == "f" and peak <= 1.001 else 1.0
    low = float(values.min())
    if low * factor < -0.5 or peak * factor > 255.5:
        raise UnreadableError(f"its values run from {low:g} to {peak:g}, but pixels run from 0 to 1 or 0 to 255")
    return _rounded(values, factor)


def _rounded(values: np.ndarray, factor: float) -> np.ndarray:
    return np.rint(values * np.float32(factor)).clip(0, 255).astype(np.uint8)
