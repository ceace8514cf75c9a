"""A frozen convolution with the frozen batch norm and the ReLU after it, as one kernel."""

import math
from collections import Counter
from collections.abc import Iterable
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor

from ..backend import layers
from .graph import Graph
from .kernels import CONVOLUTIONS, Kernel, convolution, rectifier, torch_weight

_ONE_DNN = torch.ops.mkldnn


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
        relu = follower(norm, layers.ReLU)
        weights = _FoldedWeights(call.layer, graph.calls[norm].layer)
        folded[position] = _block(call.layer, weights, None if relu is None else graph.calls[relu].layer)
        for absorbed in filter(None, (norm, relu)):
            folded[absorbed] = lambda x, _: x
    return folded


def _block(conv: Any, weights: "_FoldedWeights", relu: Any) -> Kernel:
    linear, rectify = convolution(conv, weights), relu and rectifier(relu, in_place=True)
    in_one_pass = convolution(conv, weights, partial(_one_dnn, relu))

    def run(x: Tensor, training: bool) -> Tensor:
        if x.is_cpu and not x.requires_grad and _has_one_dnn(_computing_type()):
            return in_one_pass(x, training)
        return rectify(linear(x, training), training) if rectify else linear(x, training)

    return run


def _computing_type() -> torch.dtype:
    return torch.get_autocast_dtype("cpu") if torch.is_autocast_enabled("cpu") else torch.float32


@cache
def _has_one_dnn(dtype: torch.dtype) -> bool:
    """Only on x86, where it was measured and compared."""
    if not (torch.backends.cpu.get_cpu_capability().startswith("AVX") and hasattr(_ONE_DNN, "_convolution_pointwise")):
        return False
    return dtype == torch.float32 or (dtype == torch.bfloat16 and _ONE_DNN._is_mkldnn_bf16_supported())  # noqa: SLF001


def _one_dnn(relu: Any, maps: Tensor, weight: Tensor, bias: Tensor, strides: Any, padding: Any, groups: int) -> Tensor:
    """Convolves, adds the bias and rectifies in one pass over memory. It has no gradient."""
    after = ("hardtanh", [0.0, math.inf if relu.max_value is None else float(relu.max_value)]) if relu else ("none", [])
    operands = (tensor.to(_computing_type()) for tensor in (maps, weight, bias))
    return _ONE_DNN._convolution_pointwise(*operands, padding, strides, (1, 1), groups, *after, "")  # noqa: SLF001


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
