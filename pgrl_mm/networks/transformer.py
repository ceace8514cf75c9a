"""The parts of a pretrained transformer, as stock Keras layers that are filled from a state dict."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..backend import layers
from .state_dicts import Tensors, WrongWeightsError

_HEAD_WIDTH = 64


class BlockNames(NamedTuple):
    """What a state dict calls the parts of a block."""

    first_norm: str
    query: str
    key: str
    value: str
    mixed: str
    second_norm: str
    widen: str
    narrow: str
    scales: tuple[str | None, str | None] = (None, None)  # factors on the two branches


class Transformer(Tensors):
    def __init__(self, state: Mapping[str, Tensor], landmark: str, epsilon: float) -> None:
        """What precedes the tensor `landmark` precedes all of its own, as where a classifier was saved around it."""
        prefixes = (name.removesuffix(landmark) for name in state if f".{name}".endswith(f".{landmark}"))
        super().__init__(state, min(prefixes, key=len, default=""))
        self._epsilon = epsilon

    def refuse_unused(self, *harmless: str) -> None:
        """A tensor that is left over belongs to another network, whose features these would not be."""
        if unused := [name for name in self.unused if not name.startswith(harmless)]:
            raise WrongWeightsError(f"it has tensors that this network does not use, such as {min(unused)}")

    def norm(self, x: Any, name: str) -> Any:
        parts = [self.tensor(f"{name}.{part}") for part in ("weight", "bias")]
        return filled(layers.LayerNormalization(epsilon=self._epsilon), parts, x)

    def block(self, x: Any, prefix: str, names: BlockNames) -> Any:
        """Attention and a perceptron, each after a normalisation and beside a shortcut."""
        width = x.shape[-1]
        heads, weights = (width // _HEAD_WIDTH, _HEAD_WIDTH), []
        for name in (names.query, names.key, names.value):
            kernel, bias = self._linear(prefix, name)
            weights += [kernel.unflatten(1, heads), bias.unflatten(0, heads)]
        kernel, bias = self._linear(prefix, names.mixed, names.scales[0])
        attention = layers.MultiHeadAttention(*heads, kernel_initializer="zeros")
        normal = self.norm(x, prefix + names.first_norm)
        x = layers.Add()([x, filled(attention, [*weights, kernel.unflatten(0, heads), bias], normal, normal)])
        hidden = self._dense(self.norm(x, prefix + names.second_norm), prefix, names.widen)
        return layers.Add()([x, self._dense(gelu(hidden), prefix, names.narrow, names.scales[1])])

    def _dense(self, x: Any, prefix: str, name: str, scale: str | None = None) -> Any:
        kernel, bias = self._linear(prefix, name, scale)
        return filled(layers.Dense(len(bias), kernel_initializer="zeros"), [kernel, bias], x)

    def _linear(self, prefix: str, name: str, scale: str | None = None) -> tuple[Tensor, Tensor]:
        kernel, has_bias = self.tensor(f"{prefix}{name}.weight").T, f"{prefix}{name}.bias" in self.state
        bias = self.tensor(f"{prefix}{name}.bias") if has_bias else torch.zeros(kernel.shape[1])
        factor = self.tensor(prefix + scale) if scale else 1
        return kernel * factor, bias * factor


def gelu(x: Any) -> Any:
    return layers.Activation("gelu")(x)


def with_positions(x: Any, table: Tensor) -> Any:
    """No stock layer adds a table, but this one's bias is such a table."""
    layer = layers.EinsumDense("btc,c->btc", x.shape[1:], bias_axes="tc", kernel_initializer="zeros")
    return filled(layer, [torch.ones(x.shape[-1]), table], x)


def filled(layer: Any, weights: Sequence[Tensor], *inputs: Any) -> Any:
    output = layer(*inputs)
    for variable, value in zip(layer.weights, weights, strict=True):
        if value.shape != tuple(variable.shape):
            raise WrongWeightsError(f"it has a tensor of shape {tuple(value.shape)}, not {tuple(variable.shape)}")
        variable.assign(value.contiguous())
    return output
