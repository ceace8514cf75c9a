"""Turning an image view, which is `pixel / 64 − 2`, into the input that a backbone wants."""

from typing import Any

import numpy as np

from ..backend import layers
from ..errors import PgrlError, suggest
from ..modalities.image.modality import OFFSET, SCALE

DEFAULT_INPUT, PIXELS = "scaled", "0-255"
# Each is (pixel − mean) / spread, with one figure for all channels or one for each.
_INPUTS: dict[str, tuple[Any, Any]] = {
    DEFAULT_INPUT: (-OFFSET / SCALE, 1 / SCALE),
    PIXELS: (0, 1),
    "0-1": (0, 255),
    "symmetric": (127.5, 127.5),
    "torchvision": ((123.675, 116.28, 103.53), (58.395, 57.12, 57.375)),
    "caffe": ((103.939, 116.779, 123.68), 1),  # in the order blue, green, red
}


def check_input(name: str) -> None:
    if name not in _INPUTS:
        raise PgrlError(f"Unknown backbone_input {name!r}. {suggest(name, _INPUTS)}")


def as_input(view: Any, name: str) -> Any:
    if name == DEFAULT_INPUT:
        return view
    mean, spread = _INPUTS[name]
    if name == "caffe":
        view = layers.Concatenate()([view[..., channel : channel + 1] for channel in (2, 1, 0)])
    return standardized(view, mean, spread)


def in_colour(view: Any) -> Any:
    return layers.Concatenate()([view] * 3) if view.shape[-1] == 1 else view


def standardized(view: Any, mean: Any, spread: Any) -> Any:
    mean, spread = np.broadcast_arrays(mean, spread)
    return layers.Rescaling((1 / SCALE / spread).tolist(), ((-OFFSET / SCALE - mean) / spread).tolist())(view)
