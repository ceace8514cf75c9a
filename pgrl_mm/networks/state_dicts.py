"""State dicts from files, and Keras layers that take their weights from one."""

import hashlib
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from safetensors.torch import load_file
from torch import Tensor

from ..backend import layers
from ..errors import PgrlError, explain_shortage
from .blocks import batch_norm_layer

_NORM_PARTS = ("weight", "bias", "running_mean", "running_var")
_USUAL_KEYS = ("state_dict", "model_state_dict", "model", "model_state", "net", "network", "weights")
_WRAPPERS = re.compile(r"^(module\.|_orig_mod\.)+")  # the prefixes of DDP and torch.compile
_UNREADABLE = (
    "The file is damaged, is only Git LFS's pointer, is in safetensors' format under another ending, "
    "or holds more than tensors and could run code."
)


def read_state_dict(path: Path, sha256: str | None = None, cure: str = "") -> dict[str, Tensor]:
    """Return the tensors of a `.safetensors` file or a torch checkpoint, by name. No code of a user's file is run."""
    try:
        if sha256 and hashlib.sha256(path.read_bytes()).hexdigest() != sha256:
            raise PgrlError(f"The weights {path} are not the published ones: their SHA-256 differs. {cure}")
        # A file with a pinned digest is known, and may be in the format before torch 1.6, which is no longer vetted.
        saved = load_file(path) if path.suffix == ".safetensors" else torch.load(path, "cpu", weights_only=not sha256)
    except PgrlError:
        raise
    except Exception as error:  # Both readers raise many kinds on damaged input.
        cause = explain_shortage(error) or (f"{error}." if isinstance(error, OSError) else _UNREADABLE)
        raise PgrlError(f"Cannot read the weights {path}. {cause} {cure}") from None
    while isinstance(saved, Mapping) and (keys := [key for key in _USUAL_KEYS if isinstance(saved.get(key), Mapping)]):
        saved = saved[keys[0]]
    if not (isinstance(saved, Mapping) and saved and all(isinstance(value, Tensor) for value in saved.values())):
        raise PgrlError(f"{path} holds no state dict, by itself or under the key 'state_dict'. {cure}")
    return {_WRAPPERS.sub("", str(name)): value for name, value in saved.items()}


class WrongWeightsError(PgrlError):
    """A state dict does not fit a network. The message is a clause that says where."""


class Tensors:
    """The tensors of a state dict that stand under a prefix. It notes which have not been asked for."""

    def __init__(self, state: Mapping[str, Tensor], prefix: str = "") -> None:
        self.state = {name.removeprefix(prefix): value for name, value in state.items() if name.startswith(prefix)}
        self.unused = {name for name in self.state if not name.endswith("num_batches_tracked")}

    def tensor(self, name: str) -> Tensor:
        if name not in self.state:
            raise WrongWeightsError(f"it has no {name}")
        if not (value := self.state[name].detach().float()).sum().isfinite():  # a sum in float16 would overflow
            raise WrongWeightsError(f"its {name} is not finite")
        self.unused.discard(name)
        return value


class LoadedLayers(Tensors):
    """Applies new layers, filled from `state` by their torch names. Without a state they stay random."""

    def __init__(self, state: Mapping[str, Tensor] | None, epsilon: float) -> None:
        super().__init__(state or {})
        self._epsilon = epsilon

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
        if self.state:
            value = self.tensor(name)
            if value.ndim != len(axes) or value.permute(axes).shape != tuple(variable.shape):
                raise WrongWeightsError(f"its {name} has the shape {tuple(value.shape)}")
            variable.assign(value.permute(axes))
