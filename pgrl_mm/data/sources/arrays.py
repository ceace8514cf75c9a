"""NumPy arrays, in memory or in an .npz file."""

from pathlib import Path
from typing import Any

import numpy as np

from ...array_files import read_arrays
from ...errors import PgrlError, name_some
from ...modalities.audio.sounds import SOURCE_RATES
from ...modalities.formats import Content, Raster, Recording
from ...modalities.image.depth import FULL_16_BIT, float_white, is_normalised
from ...text import tidy
from ..listing import Entry, Source
from ..vocabulary import SPLIT_NAMES

_KEY_PAIRS = (("x", "y"), ("images", "labels"), ("audio", "labels"), ("data", "labels"), ("arr_0", "arr_1"))
_CHANNEL_COUNTS = (1, 3, 4)


def read_npz(path: Path, modality: str | None) -> Source:
    arrays = {name.casefold(): array for name, array in read_arrays(path).items()}
    rate = arrays.get("sample_rate")
    if rate is not None and (rate.size != 1 or rate.dtype.kind not in "iuf" or rate.item() not in SOURCE_RATES):
        raise PgrlError(f"sample_rate in {path} must be one number, in hertz.")
    source = Source(str(path), {}, layout="arrays")
    keys = [("train", x, y) for x, y in _KEY_PAIRS]
    for name, split in SPLIT_NAMES.items():
        keys += [(split, f"{x}_{name}", f"{y}_{name}") for x, y in _KEY_PAIRS]
        keys += [(split, f"{name}_{x}", f"{name}_{y}") for x, y in _KEY_PAIRS]
    for split, x, y in keys:
        if x in arrays and y in arrays:
            hertz = None if rate is None else int(rate.item())
            contents = split_rows(arrays[x], modality or (hertz and "audio") or None, f"{x} in {path}", hertz)
            source.splits[split] = label_rows(contents, arrays[y], x)
    if not source.splits:
        raise PgrlError(f"{path} needs arrays named x and y, or x_train and y_train. It has {name_some(arrays)}.")
    return source


def label_rows(contents: list[Content], labels: Any, name: str) -> list[Entry]:
    labels = np.asarray(labels)
    if labels.ndim == 2 and labels.shape[1] == 1:
        labels = labels[:, 0]
    elif labels.ndim == 2 and np.isin(labels, (0, 1)).all() and (labels.sum(axis=1) == 1).all():
        labels = labels.argmax(axis=1)
    if labels.shape != (len(contents),):
        raise PgrlError(f"{name} has {len(contents)} samples, but its labels have the shape {labels.shape}.")
    if labels.dtype.kind == "f":
        if not np.isfinite(labels).all() or (labels % 1).any():
            raise PgrlError(f"The labels of {name} must be whole numbers or text, with none missing.")
        labels = labels.astype(np.int64)
    names = (label.decode(errors="replace") if isinstance(label, bytes) else str(label) for label in labels)
    return [Entry(f"{name}/{i}", tidy(label), contents[i], row=i) for i, label in enumerate(names)]


def split_rows(array: Any, modality: str | None, name: str, rate: int | None = None) -> list[Content]:
    """One content per row. The layout is decided once, for the whole array."""
    try:
        array = np.asarray(array)
    except ValueError:
        raise PgrlError(f"The samples of {name} differ in shape. Pad them to one, or pass files.") from None
    if array.dtype.kind not in "biuf" or array.ndim < 2 or not array.size:
        raise PgrlError(f"{name} must be a numeric array of samples, but is {array.dtype} of shape {array.shape}.")
    if modality is None:
        modality = "audio" if array.ndim == 2 or (array.ndim == 3 and min(array.shape[1:]) <= 2) else "image"
    if modality == "audio":
        return [Recording(row, rate) for row in _waveforms(array, name)]
    return _pixels(array, name)


def _waveforms(array: np.ndarray, name: str) -> np.ndarray:
    if array.ndim > 3 or (array.ndim == 3 and min(array.shape[1:]) > 8):
        raise PgrlError(f"Audio must have the shape (clips, samples), but {name} has {array.shape}.")
    if array.dtype.kind != "f" and array.dtype.itemsize > 2:
        # Wide integers say nothing of their scale: they usually hold 16-bit values.
        if np.abs(array).max() <= 2**15:
            array = array.clip(-(2**15), 2**15 - 1).astype(np.int16)
        elif array.dtype != np.int32:
            raise PgrlError(f"The scale of {name} ({array.dtype}) is unclear. Pass floats from -1 to 1.")
    return array.swapaxes(1, 2) if array.ndim == 3 and array.shape[1] < array.shape[2] else array


def _pixels(array: np.ndarray, name: str) -> list[Content]:
    if array.ndim == 3:
        array = array[..., None]
    if array.ndim == 4 and array.shape[3] not in _CHANNEL_COUNTS and array.shape[1] in _CHANNEL_COUNTS:
        array = array.transpose(0, 2, 3, 1)
    if array.ndim != 4 or array.shape[3] not in _CHANNEL_COUNTS:
        raise PgrlError(f"Images must have the shape (n, height, width[, channels]), but {name} has {array.shape}.")
    if array.dtype.kind == "b":
        array = array * np.uint8(255)
    if array.dtype == np.uint8:
        return list(array)
    # Rows that are not finite go on, so that decoding skips and lists them.
    lows, highs = array.min(axis=(1, 2, 3)), array.max(axis=(1, 2, 3))
    finite = np.isfinite(lows) & np.isfinite(highs)
    low, high = float(lows[finite].min(initial=0)), float(highs[finite].max(initial=0))
    if is_normalised(low, float_white(high)) or high > FULL_16_BIT:
        raise PgrlError(
            f"Cannot read {name}: its values run from {low:g} to {high:g}, but pixels run from 0 to 1, "
            "to 255 or at most to 65,535. Undo any normalisation first."
        )
    return [Raster(row, high) for row in array]
