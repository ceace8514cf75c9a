"""State dicts from files, and Keras layers that take their weights from one."""

import hashlib
import pickle
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, BinaryIO

import torch
from safetensors.torch import load_file
from torch import Tensor

from ..backend import layers
from ..errors import PgrlError, explain_shortage, name_some
from .blocks import batch_norm_layer
from .old_checkpoints import MAGIC, read_old_checkpoint

_NORM_PARTS = ("weight", "bias", "running_mean", "running_var")
_USUAL_KEYS = ("state_dict", "model", "model_state_dict", "model_state", "net", "network", "weights")
_WRAPPERS = re.compile(r"^(module\.|_orig_mod\.)+")  # the prefixes of DDP and torch.compile
# What training scripts save beside their weights. The modules' names differ between releases.
_BYSTANDERS = (
    "argparse.Namespace",
    "types.SimpleNamespace",
    "numpy.dtype",
    "numpy.ndarray",
    *(f"numpy.{core}.multiarray.{name}" for core in ("core", "_core") for name in ("scalar", "_reconstruct")),
    *(f"{module}.{system}Path" for module in ("pathlib", "pathlib._local") for system in ("Posix", "Windows")),
)


class _Ignored:
    """Takes a bystander's place, so that not even its own code sees what the file holds."""

    def __init__(self, *_: Any) -> None:
        pass

    def __setstate__(self, _: Any) -> None:
        pass


def read_state_dict(path: Path, sha256: str | None = None, cure: str = "") -> dict[str, Tensor]:
    """From safetensors or a torch checkpoint, whatever the file is called. No code from the file is run."""
    try:
        with path.open("rb") as file:
            if sha256 and hashlib.file_digest(file, "sha256").hexdigest() != sha256:
                raise PgrlError(f"The weights {path} are not the published ones: their SHA-256 differs. {cure}")
            saved = _load(path, file, cure)
    except OSError as error:
        _refuse_for_shortage(error, path)
        raise PgrlError(f"Cannot read the weights {path}: {error.strerror or error}. {cure}") from None
    found = _state_dicts_in(saved)
    if not found:
        raise PgrlError(f"{path} holds no state dict. {cure}")
    if len(found) > 1:
        raise PgrlError(f"{path} holds several state dicts: {name_some(found)}. Save the one you want by itself.")
    return {_WRAPPERS.sub("", str(name)): value for name, value in found.popitem()[1].items()}


def _load(path: Path, file: BinaryIO, cure: str) -> Any:
    file.seek(0)
    start = file.read(32)
    if start.startswith(b"version https://git-lfs"):
        raise PgrlError(f"{path} is only Git LFS's pointer to the weights. Run `git lfs pull` in its folder.")
    is_safetensors = start[8:9] == b"{"  # its header's length, and then the header, which is JSON
    try:
        # Safetensors are mapped, so those that a network does not use are never read.
        return load_file(path) if is_safetensors else _unpickle(file, start.startswith(MAGIC))
    except Exception as error:  # Both readers raise many kinds on damaged input.
        _refuse_for_shortage(error, path)
        other_cause = " or incomplete" if is_safetensors else ", or holds more than tensors and could run code"
        raise PgrlError(f"{path} is damaged{other_cause}. {cure}") from None


def _refuse_for_shortage(error: Exception, path: Path) -> None:
    if shortage := explain_shortage(error):
        raise PgrlError(f"Cannot load the weights {path}. {shortage}") from error


def _unpickle(file: BinaryIO, is_old: bool) -> Any:
    file.seek(0)
    try:
        with torch.serialization.safe_globals([(_Ignored, name) for name in _BYSTANDERS]):
            return torch.load(file, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError:
        if not is_old:
            raise
    file.seek(0)
    return read_old_checkpoint(file.read())  # stricter than torch, so what that found unsafe is refused again


def _state_dicts_in(saved: Any, depth: int = 2) -> dict[str, Mapping[Any, Tensor]]:
    """By their keys. One under a usual key wins over all others."""
    if not isinstance(saved, Mapping) or not saved:
        return {}
    if all(isinstance(value, Tensor) for value in saved.values()):
        return {"": saved}
    inner = {key: _state_dicts_in(value, depth - 1) for key, value in saved.items()} if depth else {}
    keys = [key for key in _USUAL_KEYS if inner.get(key)][:1] or list(inner)
    return {f"{key}.{name}".rstrip("."): state for key in keys for name, state in inner[key].items()}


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
