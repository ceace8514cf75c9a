"""NumPy arrays, in memory or in an .npz file."""

from collections.abc import Iterator, Sequence
from itertools import compress, zip_longest
from pathlib import Path
from typing import Any

import numpy as np

from ...array_files import read_arrays
from ...errors import IF_EMBEDDINGS, PgrlError, name_some
from ...modalities.audio.sounds import SOURCE_RATES
from ...modalities.formats import Content, Raster, Recording
from ...modalities.image.depth import FULL_16_BIT, float_white, is_normalised
from ...text import tidy
from ..vocabulary import SPLIT_NAMES
from .rows import Row

_KEY_PAIRS = (("x", "y"), ("images", "labels"), ("audio", "labels"), ("data", "labels"), ("arr_0", "arr_1"))
_CHANNEL_COUNTS = (1, 3, 4)


def read_npz(path: Path, modality: str | None) -> list[Row]:
    """Return a row for each sample of the arrays `x` and `y`, or `x_train`, `y_train` and so on."""
    arrays = {name.casefold(): array for name, array in read_arrays(path).items()}
    rate = arrays.get("sample_rate")
    if rate is not None and (rate.size != 1 or rate.dtype.kind not in "iuf" or rate.item() not in SOURCE_RATES):
        raise PgrlError(f"sample_rate in {path} must be one number, in hertz.")
    splits = {}
    keys = [("train", x, y) for x, y in _KEY_PAIRS]
    for name, split in SPLIT_NAMES.items():
        keys += [(split, f"{x}_{name}", f"{y}_{name}") for x, y in _KEY_PAIRS]
        keys += [(split, f"{name}_{x}", f"{name}_{y}") for x, y in _KEY_PAIRS]
    for split, x, y in keys:
        if x in arrays and y in arrays:
            hertz = None if rate is None else int(rate.item())
            rates = [hertz] * len(np.atleast_1d(arrays[x]))
            contents = split_rows(arrays[x], modality or (hertz and "audio") or None, f"{x} in {path}", rates)
            splits[split] = label_rows(contents, arrays[y], x, split)
    if not splits:
        raise PgrlError(f"{path} needs arrays named x and y, or x_train and y_train. It has {name_some(arrays)}.")
    return [row for rows in splits.values() for row in rows]


def label_rows(contents: list[Content], labels: Any, name: str, split: str) -> list[Row]:
    """Pair samples with their labels, which may be text, whole numbers or one-hot rows."""
    if isinstance(labels, list | tuple):
        labels = [label.tolist() if hasattr(label, "detach") else label for label in labels]
    labels = as_array(labels, f"the labels of {name}")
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
    if labels.dtype.kind == "O" and (gaps := [i for i, label in enumerate(labels) if _is_missing(label)]):
        raise PgrlError(f"Row {gaps[0]} of {name} has no label. Fill it in or drop the row.")
    names = (label.decode(errors="replace") if isinstance(label, bytes) else str(label) for label in labels)
    return [
        Row(f"{name}/{i}", tidy(label), contents[i], split, where=f"{name}, row {i}", position=i)
        for i, label in enumerate(names)
    ]


def _is_missing(label: Any) -> bool:
    return not isinstance(label, str) and str(label) in ("None", "nan", "<NA>")


def as_array(values: Any, name: str) -> np.ndarray:
    if hasattr(values, "detach"):  # a tensor may be on a GPU, have a gradient, or be of a type that NumPy lacks
        values = values.detach().cpu()
        values = values.float() if values.is_floating_point() and values.element_size() < 4 else values
    try:
        return np.asarray(values)
    except ValueError:
        raise PgrlError(f"The parts of {name} differ in shape.") from None


def split_rows(samples: Any, modality: str | None, name: str, rates: Sequence[int | None] = ()) -> list[Content]:
    """One content per row of an array, or per array in a list. The layout and the scale are decided once, for all."""
    blocks = _blocks(samples, name)
    for block in blocks:
        if block.dtype.kind not in "biuf" or block.ndim < 2 or (not block.size and len(blocks) == 1):
            raise PgrlError(f"{name} must be a numeric array of samples, but is {block.dtype} of shape {block.shape}.")
    if modality is None:
        modality = (
            "audio" if blocks[0].ndim == 2 or (blocks[0].ndim == 3 and min(blocks[0].shape[1:]) <= 2) else "image"
        )
    if modality == "audio":
        return [Recording(*pair) for pair in zip_longest(_waveforms(blocks, name), rates)]
    return _pixels(blocks, name)


def _blocks(samples: Any, name: str) -> list[np.ndarray]:
    """Arrays whose first axis counts samples: one for all, or one for each where they may differ in size."""
    if not isinstance(samples, list | tuple) or not samples:
        return [as_array(samples, name)]
    rows = [as_array(sample, f"{name}/{row}") for row, sample in enumerate(samples)]
    alike = len({row.shape for row in rows}) == 1
    return [np.stack(rows)] if alike else [row[None] for row in rows]


def _waveforms(blocks: list[np.ndarray], name: str) -> Iterator[np.ndarray]:
    # Wide integers say nothing of their scale: they usually hold 16-bit values.
    wide = [block.dtype.kind != "f" and block.dtype.itemsize > 2 for block in blocks]
    peak = max((np.abs(block).max(initial=0) for block in compress(blocks, wide)), default=0)
    for array, is_wide in zip(blocks, wide, strict=True):
        if array.ndim > 3 or (array.ndim == 3 and min(array.shape[1:]) > 8):
            raise PgrlError(f"Audio must have the shape (clips, samples), but {name} has {array.shape}.")
        if is_wide and peak <= 2**15:
            array = array.clip(-(2**15), 2**15 - 1).astype(np.int16)
        elif is_wide and array.dtype != np.int32:
            raise PgrlError(f"The scale of {name} ({array.dtype}) is unclear. Pass floats from -1 to 1.")
        yield from array.swapaxes(1, 2) if array.ndim == 3 and 0 < array.shape[1] < array.shape[2] else array


def _channels_last(array: np.ndarray, name: str) -> np.ndarray:
    if array.ndim == 3:
        array = array[..., None]
    if array.ndim == 4 and array.shape[3] not in _CHANNEL_COUNTS and array.shape[1] in _CHANNEL_COUNTS:
        array = array.transpose(0, 2, 3, 1)
    if array.ndim != 4 or array.shape[3] not in _CHANNEL_COUNTS or not array.size:
        raise PgrlError(
            f"Images must have the shape (n, height, width[, channels]), but {name} has {array.shape}."
            + f" {IF_EMBEDDINGS}" * (array.ndim == 2)
        )
    return array * np.uint8(255) if array.dtype.kind == "b" else array


def _pixels(blocks: list[np.ndarray], name: str) -> list[Content]:
    blocks = [_channels_last(block, name) for block in blocks]
    low = high = 0.0
    for array in (block for block in blocks if block.dtype != np.uint8):
        # Rows that are not finite go on, so that decoding skips and lists them.
        lows, highs = array.min(axis=(1, 2, 3)), array.max(axis=(1, 2, 3))
        finite = np.isfinite(lows) & np.isfinite(highs)
        low, high = min(low, float(lows[finite].min(initial=0))), max(high, float(highs[finite].max(initial=0)))
    if is_normalised(low, float_white(high)) or high > FULL_16_BIT:
        raise PgrlError(
            f"Cannot read {name}: its values run from {low:g} to {high:g}, but pixels run from 0 to 1, "
            "to 255 or at most to 65,535. Undo any normalisation first."
        )
    return [row if row.dtype == np.uint8 else Raster(row, high) for block in blocks for row in block]
