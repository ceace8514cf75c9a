"""Stock Keras layers as calls of torch's fused kernels, on the layers' own variables.

While an ONNX export traces them, they do without the tricks that only suit torch.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ..backend import keras, layers
from ..modalities.formats import FOURIER_LAYER

Kernel = Callable[[Any, bool], Tensor]  # (input or inputs, training) -> output
Weights = Callable[[], tuple[Tensor, Tensor | None]]  # a weight with the four axes of `F.conv2d`, and its bias
_MAPS = "_channels_first"


def kernel_for(layer: Any) -> Kernel | None:
    """None for a layer that must run through Keras."""
    build, activation = _BUILDERS.get(type(layer)), getattr(layer, "activation", keras.activations.linear)
    ordinary = (
        getattr(layer, "data_format", "channels_last") == "channels_last"
        and (activation is keras.activations.linear or isinstance(layer, layers.Activation))
        and getattr(layer, "dtype", None) == "float32"
        and getattr(layer, "activity_regularizer", None) is None
        and not getattr(layer, "lora_enabled", False)
        and getattr(layer, "quantization_mode", None) is None
    )
    return build(layer) if build and ordinary else None


def _channels_first(x: Tensor) -> Tensor:
    """A channels-last view of the same memory, in the four axes that torch's fast kernels want."""
    maps = getattr(x, _MAPS, None)
    return (x.unsqueeze(1) if x.ndim == 3 else x).permute(0, 3, 1, 2) if maps is None else maps


def _channels_last(maps: Tensor, rank: int) -> Tensor:
    """Keras's view. It remembers torch's, so that gradients pass between kernels without the two conversions."""
    x = maps.permute(0, 2, 3, 1)
    x = x.squeeze(1) if rank == 3 else x
    setattr(x, _MAPS, maps)
    return x


def _elementwise(function: Callable[..., Tensor], *xs: Tensor) -> Tensor:
    if all(hasattr(x, _MAPS) for x in xs):
        return _channels_last(function(*map(_channels_first, xs)), xs[0].ndim)
    return function(*xs)


def _computing_type() -> torch.dtype:
    return torch.bfloat16 if torch.is_autocast_enabled("cpu") else torch.float32


def _prepared(layer: Any, weights: Weights) -> Weights:
    """A frozen layer's weights are brought to the computing type, and to the order that is read fastest, once."""

    @cache
    def converted(dtype: torch.dtype) -> tuple[Tensor, Tensor | None]:
        with torch.inference_mode(False), torch.no_grad():
            weight, bias = (None if part is None else part.to(dtype) for part in weights())
            assert weight is not None
            return weight.contiguous(memory_format=torch.channels_last), bias

    def frozen() -> tuple[Tensor, Tensor | None]:
        return weights() if torch.jit.is_tracing() else converted(_computing_type())

    return weights if layer.trainable else frozen


def _product(x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    """A dense layer on the last axis. As a convolution it runs on oneDNN, which on AMD is twice as fast as MKL."""
    if weight.requires_grad or not x.is_cpu or torch.jit.is_tracing() or not x.numel():
        return F.linear(x, weight.squeeze(3).squeeze(2), bias)
    places = x.reshape(1, 1, -1, x.shape[-1]).permute(0, 3, 1, 2)
    # The dilation changes no value. Without it, torch keeps a 1×1 convolution on one thread away from oneDNN.
    return F.conv2d(places, weight, bias, dilation=2).permute(0, 2, 3, 1).reshape(*x.shape[:-1], len(weight))


def _conv(layer: Any) -> Kernel | None:
    if layer.padding == "causal" or set(layer.dilation_rate) != {1}:
        return None
    sizes, strides = (1, *layer.kernel_size)[-2:], (1, *layer.strides)[-2:]
    kernel, depthwise = layer.kernel.value, isinstance(layer, layers.DepthwiseConv2D)
    inputs, groups = (1, kernel.shape[-2]) if depthwise else (kernel.shape[-2], layer.groups)
    own_bias = layer.bias.value if layer.use_bias else None
    weights = _prepared(layer, lambda: (kernel.view(*sizes, inputs, -1).permute(3, 2, 0, 1), own_bias))

    def run(x: Tensor, training: bool) -> Tensor:
        (weight, bias), maps, exporting = weights(), _channels_first(x), torch.jit.is_tracing()
        if sizes == strides == (1, 1) and groups == 1 and not exporting:
            return _channels_last(_product(maps.permute(0, 2, 3, 1), weight, bias).movedim(3, 1), x.ndim)
        total = [max(k - (n % s or s), 0) for n, k, s in zip(maps.shape[2:], sizes, strides, strict=True)]
        total = total if layer.padding == "same" else [0, 0]
        padding, odd = [amount // 2 for amount in total], [amount % 2 for amount in total]
        weight = weight.contiguous(memory_format=torch.channels_last)
        if depthwise and any(odd) and not exporting:
            # Keras pads one more at the end. Padding by a whole stride and cropping saves copying a large input.
            padding = [amount + extra * stride for amount, extra, stride in zip(padding, odd, strides, strict=True)]
            height, width = (-(-n // stride) for n, stride in zip(maps.shape[2:], strides, strict=True))
            maps = F.conv2d(maps, weight, bias, strides, padding, groups=groups)
            maps = maps[:, :, odd[0] : odd[0] + height, odd[1] : odd[1] + width]
            return _channels_last(maps.contiguous(memory_format=torch.channels_last), x.ndim)
        maps = F.pad(maps, (0, odd[1], 0, odd[0])) if any(odd) else maps
        return _channels_last(F.conv2d(maps, weight, bias, strides, padding, groups=groups), x.ndim)

    return run


def _zero_padding(layer: Any) -> Kernel:
    rows, columns = layer.padding
    return lambda x, _: _channels_last(F.pad(_channels_first(x), (*columns, *rows)), 4)


def _on_the_last_axis(layer: Any) -> bool:
    axes = keras.tree.flatten(layer.axis)
    return axes == [-1] or axes == [len(layer.get_build_config()["input_shape"]) - 1]


def _batch_norm(layer: Any) -> Kernel | None:
    if not _on_the_last_axis(layer) or getattr(layer, "renorm", False) or not (layer.scale and layer.center):
        return None
    gamma, beta, mean, variance = (v.value for v in (layer.gamma, layer.beta, layer.moving_mean, layer.moving_variance))

    def run(x: Tensor, training: bool) -> Tensor:
        count = x.numel() // x.shape[-1]
        if x.ndim > 4 or (training and count == 1):
            return layer(x, training=training)
        maps = x if x.ndim == 2 else _channels_first(x)
        if training and layer.trainable:
            # torch averages the unbiased variance and Keras the biased one, so convert there and back.
            unbiased = variance * (count / (count - 1))
            maps = F.batch_norm(maps, mean.data, unbiased, gamma, beta, True, 1 - layer.momentum, layer.epsilon)
            torch.mul(unbiased, (count - 1) / count, out=variance.data)
        else:
            maps = F.batch_norm(maps, mean, variance, gamma, beta, False, 0.0, layer.epsilon)
        return maps if x.ndim == 2 else _channels_last(maps, x.ndim)

    return run


def _max_pool(layer: Any) -> Kernel | None:
    if layer.padding != "valid":
        return None
    return lambda x, _: _channels_last(F.max_pool2d(_channels_first(x), layer.pool_size, layer.strides), 4)


def _global_average(layer: Any) -> Kernel | None:
    def run(x: Tensor, training: bool) -> Tensor:
        # torch's pooling returns a channels-first gradient, which sends the layers before it down slow paths.
        positions = x.flatten(1, -2)
        return positions.sum(dim=1) / positions.shape[1]

    return None if layer.keepdims else run


def _relu(layer: Any) -> Kernel | None:
    if layer.negative_slope or layer.threshold:
        return None
    function = F.relu if layer.max_value is None else partial(F.hardtanh, min_val=0.0, max_val=layer.max_value)
    return lambda x, _: _elementwise(function, x)


def _dense(layer: Any) -> Kernel:
    kernel, bias = layer.kernel.value, layer.bias.value if layer.use_bias else None
    weights = _prepared(layer, lambda: (kernel.T[..., None, None], bias))
    return lambda x, _: _product(x, *weights())


def _activation(layer: Any) -> Kernel | None:
    return (lambda x, _: F.gelu(x)) if layer.activation is keras.activations.gelu else None


def _layer_norm(layer: Any) -> Kernel | None:
    if not _on_the_last_axis(layer) or not (layer.scale and layer.center) or layer.rms_scaling:
        return None
    return lambda x, _: F.layer_norm(x, tuple(layer.gamma.shape), layer.gamma.value, layer.beta.value, layer.epsilon)


def _attention(layer: Any) -> Kernel | None:
    """Only its plainest form, which the default of any further setting keeps."""
    config, plain = layer.get_config(), layers.MultiHeadAttention(layer.num_heads, layer.key_dim).get_config()
    free = ("name", "trainable", "dtype", "kernel_initializer", "attention_axes")
    if any(config[key] != plain[key] for key in plain if key not in free) or tuple(config["attention_axes"]) != (1,):
        return None
    *into, out_kernel, out_bias = (variable.value for variable in layer.weights)
    inner = layer.num_heads * layer.key_dim  # the tracer folds `view` into the weights, and not `flatten`
    projections = [
        _prepared(layer, lambda kernel=kernel, bias=bias: (kernel.view(-1, inner).T[..., None, None], bias.view(-1)))  # type: ignore[misc]
        for kernel, bias in zip(into[::2], into[1::2], strict=True)
    ]
    mixing = _prepared(layer, lambda: (out_kernel.view(inner, -1).T[..., None, None], out_bias))

    def run(inputs: list[Tensor], training: bool) -> Tensor:
        if len(inputs) != 2 or inputs[0].ndim != 3:
            return layer(*inputs, training=training)
        inputs = [inputs[0].to(_computing_type())] * 2 if inputs[0] is inputs[1] else inputs
        query, key, value = (
            _product(x, *weights()).unflatten(2, (layer.num_heads, layer.key_dim)).transpose(1, 2)
            for x, weights in zip((*inputs, inputs[1]), projections, strict=True)
        )
        return _product(_attend(query, key, value).transpose(1, 2).flatten(2), *mixing())

    return run


def _attend(query: Tensor, key: Tensor, value: Tensor) -> Tensor:
    """On a processor in bfloat16, two products take under half the time of torch's fused attention."""
    if not (torch.jit.is_tracing() or (query.is_cpu and query.dtype == torch.bfloat16)):
        return F.scaled_dot_product_attention(query, key, value)
    return ((query * query.shape[3] ** -0.5) @ key.contiguous().transpose(2, 3)).softmax(dim=3) @ value


def _resizing(layer: Any) -> Kernel | None:
    if layer.interpolation != "bicubic" or layer.crop_to_aspect_ratio or layer.pad_to_aspect_ratio or layer.antialias:
        return None
    size = layer.height, layer.width
    return lambda x, _: _channels_last(F.interpolate(_channels_first(x).contiguous(), size, mode="bicubic"), 4)


def _reshape(layer: Any) -> Kernel:
    return lambda x, _: x.reshape(x.shape[0], *layer.target_shape)


def _add(layer: Any) -> Kernel:
    def total(first: Tensor, *others: Tensor) -> Tensor:
        return sum(others, first)

    return lambda xs, _: _elementwise(total, *xs) if len({x.ndim for x in xs}) == 1 else layer(xs)


def _fourier(layer: Any) -> Kernel | None:
    """An FFT in place of the audio front end's convolution, except in an export: runtimes differ on FFTs."""
    if layer.name != FOURIER_LAYER:
        return None
    window = layer.real_kernel.value[:, 0, 0]

    def run(x: Tensor, training: bool) -> Tensor:
        if torch.jit.is_tracing():
            return layer(x)
        spectrum = torch.fft.rfft(x[..., 0].unfold(1, layer.frame_length, layer.frame_step) * window)
        return torch.cat([spectrum.real, spectrum.imag], dim=2)

    return run


_BUILDERS: dict[type, Callable[[Any], Kernel | None]] = {
    layers.Activation: _activation,
    layers.Add: _add,
    layers.BatchNormalization: _batch_norm,
    layers.Conv1D: _conv,
    layers.Conv2D: _conv,
    layers.Dense: _dense,
    layers.DepthwiseConv2D: _conv,
    layers.GlobalAveragePooling1D: _global_average,
    layers.GlobalAveragePooling2D: _global_average,
    layers.LayerNormalization: _layer_norm,
    layers.MaxPooling2D: _max_pool,
    layers.MultiHeadAttention: _attention,
    layers.ReLU: _relu,
    layers.Reshape: _reshape,
    layers.Resizing: _resizing,
    layers.STFTSpectrogram: _fourier,
    layers.ZeroPadding2D: _zero_padding,
}
