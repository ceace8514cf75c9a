"""A frozen convolution and the frozen batch norm after it, as one convolution."""

from collections import Counter
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from ..backend import layers
from .graph import Graph
from .kernels import CONVOLUTIONS, Kernel, convolution, rectifier, torch_weight


def fold(graph: Graph, kernels: list[Kernel | None]) -> list[Kernel | None]:
    """Kernels with the same end result. The outputs of folded layers differ, so an observer must not see them."""
    folded = list(kernels)
    readers = Counter([graph.output, *(slot for call in graph.calls for slot in call.inputs)])
    only_reader = {
        call.inputs[0]: i for i, call in enumerate(graph.calls) if kernels[i] and readers[call.inputs[0]] == 1
    }

    def follower(position: int, kind: type) -> int | None:
        found = only_reader.get(graph.calls[position].outputs[0])
        return found if found is not None and isinstance(graph.calls[found].layer, kind) else None

    for position, call in enumerate(graph.calls):
        if not (kernels[position] and isinstance(call.layer, CONVOLUTIONS) and call.is_fixed):
            continue
        norm = follower(position, layers.BatchNormalization)
        if norm is None or not graph.calls[norm].is_fixed:
            continue
        folded[position] = convolution(call.layer, _FoldedWeights(call.layer, graph.calls[norm].layer))
        folded[norm] = lambda x, _: x
        if (relu := follower(norm, layers.ReLU)) is not None:
            folded[relu] = rectifier(graph.calls[relu].layer, in_place=True)
    return folded


def versions(tensors: Iterable[Tensor]) -> list[int]:
    """These change when a tensor is written to, as by `set_weights`."""
    return [0 if tensor.is_inference() else tensor._version for tensor in tensors]  # noqa: SLF001


class _FoldedWeights:
    def __init__(self, conv: Any, norm: Any) -> None:
        self._conv, self._norm = conv, norm
        self._sources = [variable.value for variable in conv.weights + norm.weights]
        self._versions: list[int] = []

    def __call__(self) -> tuple[Tensor, Tensor]:
        if self._versions != (now := versions(self._sources)):
            self._weights, self._versions = self._compute(), now
        return self._weights

    @torch.inference_mode(False)
    @torch.no_grad()
    def _compute(self) -> tuple[Tensor, Tensor]:
        conv, norm = self._conv, self._norm
        scale = norm.gamma.value * torch.rsqrt(norm.moving_variance.value + norm.epsilon)
        shift = (conv.bias.value if conv.use_bias else 0) - norm.moving_mean.value
        weight = torch_weight(conv, conv.kernel.value) * scale[:, None, None, None]
        return weight.contiguous(memory_format=torch.channels_last), norm.beta.value + shift * scale
