"""Frozen layers that follow each other, as one kernel with weights that are prepared once."""

from collections import defaultdict
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ..backend import layers
from . import one_dnn
from .graph import Graph
from .kernels import CONVOLUTIONS, Kernel, attend, convolution, rectifier, torch_weight
from .one_dnn import Derived

_PRODUCTS = (layers.Dense, layers.MultiHeadAttention)


def fold(graph: Graph, kernels: list[Kernel | None]) -> list[Kernel | None]:
    """Kernels with the same end result. The outputs of folded layers differ, so an observer must not see them."""
    folded, readers = list(kernels), defaultdict(list)
    for position, call in enumerate(graph.calls):
        for slot in call.inputs:
            readers[slot].append(position)

    def follower(position: int, kind: Any) -> int | None:
        """The one call that reads this one's output, if it is frozen and of this kind."""
        slot = graph.calls[position].outputs[0]
        if slot == graph.output or len(set(readers[slot])) != 1:
            return None
        found = readers[slot][0]
        fits = kernels[found] and isinstance(graph.calls[found].layer, kind) and graph.calls[found].is_fixed
        return found if fits else None

    for position, (call, plain) in enumerate(zip(graph.calls, kernels, strict=True)):
        if not (plain and call.is_fixed):
            continue
        layer, absorbed = call.layer, []
        if isinstance(layer, CONVOLUTIONS) and (norm := follower(position, layers.BatchNormalization)):
            absorbed = [norm, relu := follower(norm, layers.ReLU)]
            folded[position] = _convolution(layer, graph.calls[norm].layer, graph.calls[relu].layer if relu else None)
        elif isinstance(layer, layers.Dense):
            absorbed = [gelu := follower(position, layers.Activation)]  # no other activation has a kernel
            folded[position] = _dense(layer, plain, gelu is not None)
        elif isinstance(layer, layers.MultiHeadAttention) and call.inputs == call.inputs[:1] * 2:
            folded[position] = _self_attention(layer, plain)
        elif isinstance(layer, layers.LayerNormalization) and follower(position, _PRODUCTS):
            folded[position] = _norm_before_a_product(layer, plain)
        for other in filter(None, absorbed):
            folded[other] = lambda x, _: x
    return folded


def _convolution(conv: Any, norm: Any, relu: Any) -> Kernel:
    def with_the_norm() -> tuple[Tensor, Tensor]:
        scale = norm.gamma.value * torch.rsqrt(norm.moving_variance.value + norm.epsilon)
        shift = (conv.bias.value if conv.use_bias else 0) - norm.moving_mean.value
        weight = torch_weight(conv, conv.kernel.value) * scale[:, None, None, None]
        return weight.contiguous(memory_format=torch.channels_last), norm.beta.value + shift * scale

    weights = Derived(conv.weights + norm.weights, with_the_norm)
    linear, rectify = convolution(conv, weights), relu and rectifier(relu, in_place=True)
    in_one_pass = convolution(conv, weights, partial(one_dnn.convolve, relu))

    def run(x: Tensor, training: bool) -> Tensor:
        if one_dnn.suits(x):
            return in_one_pass(x, training)
        return rectify(linear(x, training), training) if rectify else linear(x, training)

    return run


def _dense(layer: Any, plain: Kernel, gelu: bool) -> Kernel:
    bias = layer.bias.value if layer.use_bias else None
    weights = Derived(layer.weights, partial(one_dnn.packed, layer.kernel.value, bias))

    def run(x: Tensor, training: bool) -> Tensor:
        if one_dnn.suits(x):
            return one_dnn.linear(x, weights(), gelu)
        return F.gelu(plain(x, training)) if gelu else plain(x, training)

    return run


def _self_attention(layer: Any, plain: Kernel) -> Kernel:
    """One product gives the queries, already scaled, the keys and the values."""
    *projections, out_kernel, out_bias = (variable.value for variable in layer.weights)

    def joined(parts: list[Tensor]) -> Tensor:
        return torch.stack([parts[0] * layer.key_dim**-0.5, *parts[1:]], dim=-3).flatten(-3)

    into = Derived(layer.weights, lambda: one_dnn.packed(joined(projections[::2]), joined(projections[1::2])))
    out = Derived(layer.weights, lambda: one_dnn.packed(out_kernel.flatten(0, 1), out_bias))

    def run(inputs: list[Tensor], training: bool) -> Tensor:
        if inputs[0].ndim != 3 or not one_dnn.suits(inputs[0]):
            return plain(inputs, training)
        parts = one_dnn.linear(inputs[0], into()).unflatten(2, (3, layer.num_heads, -1)).permute(2, 0, 3, 1, 4)
        if one_dnn.has_avx512():
            return one_dnn.linear(attend(*parts.contiguous()), out())
        query, key, value = parts
        heads = F.scaled_dot_product_attention(query, key, value, scale=1)
        return one_dnn.linear(heads.transpose(1, 2).flatten(2), out())

    return run


def _norm_before_a_product(layer: Any, plain: Kernel) -> Kernel:
    """The product rounds its input to the computing type, so the norm needs no copy in float32."""

    def run(x: Tensor, training: bool) -> Tensor:
        if not one_dnn.suits(x):
            return plain(x, training)
        return F.layer_norm(x, x.shape[-1:], layer.gamma.value, layer.beta.value, layer.epsilon)

    return run
