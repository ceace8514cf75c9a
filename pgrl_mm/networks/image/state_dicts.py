"""Keras layers that take their weights from a torch state dict."""

import hashlib
import io
import pickle
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ...backend import layers
from ...errors import PgrlError
from ..blocks import batch_norm_layer
from .old_checkpoints import MAGIC, read_old_checkpoint

_NORM_PARTS = ("weight", "bias", "running_mean", "running_var")


def read_state_dict(path: Path, sha256: str | None = None, cure: str = "") -> dict[str, Tensor]:
    """No code from the file is run."""
    try:
        content = path.read_bytes()
    except OSError as error:
        raise PgrlError(f"Cannot read the weights {path}: {error.strerror}. {cure}") from None
    if sha256 and hashlib.sha256(content).hexdigest() != sha256:
        raise PgrlError(f"The weights {path} are not the published ones: their SHA-256 differs. {cure}")
    try:
        state = _load(content)
    except Exception:  # Unpickling raises many kinds on damaged input.
        raise PgrlError(f"{path} is damaged, or holds more than tensors and could run code. {cure}") from None
    if isinstance(state, Mapping):  # training scripts wrap it in a checkpoint, and DDP adds a prefix
        state = next((state[key] for key in ("state_dict", "model") if isinstance(state.get(key), Mapping)), state)
    if not isinstance(state, Mapping) or not all(isinstance(value, Tensor) for value in state.values()):
        raise PgrlError(f"{path} holds no state dict. {cure}")
    return {str(name).removeprefix("module."): value for name, value in state.items()}


def _load(content: bytes) -> Any:
    try:
        return torch.load(io.BytesIO(content), map_location="cpu", weights_only=True)
    except pickle.UnpicklingError:
        if not content.startswith(MAGIC):
            raise
        return read_old_checkpoint(content)


class LoadedLayers:
    """Applies new layers, filled from `state` by their torch names. Without a state they stay random."""

    def __init__(self, state: Mapping[str, Tensor] | None, epsilon: float) -> None:
        self._state, self._epsilon = state, epsilon
        self.unused = {name for name in state or () if not name.endswith("num_batches_tracked")}

    def conv(self, x: Any, name: str, filters: int, size: int = 1, stride: int = 1, padding: str = "same") -> Any:
        return self._kernel(layers.Conv2D(filters, size, stride, padding, use_bias=False), x, name, (2, 3, 1, 0))

    def depthwise(self, x: Any, name: str, size: int, stride: int) -> Any:
        return self._kernel(layers.DepthwiseConv2D(size, stride, "same", use_bias=False), x, name, (2, 3, 0, 1))

    def norm(self, x: Any, name: str) -> Any:
        layer = batch_norm_layer(self._epsilon)
        x = layer(x)
        for variable, part in zip(layer.weights, _NORM_PARTS, strict=True):
            self._fill(variable, f"{name}.{part}", (0,))
        return x

    def _kernel(self, layer: Any, x: Any, name: str, axes: tuple[int, ...]) -> Any:
        x = layer(x)
        self._fill(layer.kernel, f"{name}.weight", axes)
        return x

    def _fill(self, variable: Any, name: str, axes: tuple[int, ...]) -> None:
        if self._state is None:
            return
        value = self._state.get(name)
        if value is None:
            raise WrongWeightsError(f"it has no {name}")
        if value.ndim != len(axes) or value.permute(axes).shape != tuple(variable.shape):
            raise WrongWeightsError(f"its {name} has the shape {tuple(value.shape)}")
        if not value.isfinite().all():
            raise WrongWeightsError(f"its {name} is not finite")
        variable.assign(value.detach().permute(axes).float())
        self.unused.discard(name)


class WrongWeightsError(PgrlError):
    """A state dict does not fit a network. The message is a clause that says where."""
