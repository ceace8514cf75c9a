"""Stock Keras layers as calls of torch's fused kernels, on the layers' own variables."""

from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ..backend import keras, layers
from ..modalities.formats import FOURIER_LAYER

Kernel = Callable[[Any, bool], Tensor]  # (input or inputs, training) -> output
_MAPS = "_channels_first"


def kernel_for(layer: Any) -> Kernel | None:
    """None for a layer that must run through Keras."""
    build = _BUILDERS.get(type(layer))
    ordinary = (
        getattr(layer, "data_format", "channels_last") == "channels_last"
        and getattr(layer, "activation", keras.activations.linear) is keras.activations.linear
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


def _conv(layer: Any) -> Kernel | None:
    if layer.padding == "causal" or set(layer.dilation_rate) != {1}:
        return None
    sizes, strides = (1, *layer.kernel_size)[-2:], (1, *layer.strides)[-2:]
    kernel, bias = layer.kernel.value, layer.bias.value if layer.use_bias else None

    def run(x: Tensor, training: bool) -> Tensor:
        maps, padding = _channels_first(x), [0, 0]
        if layer.padding == "same":
            total = [max(k - (n % s or s), 0) for n, k, s in zip(maps.shape[2:], sizes, strides, strict=True)]
            padding = [amount // 2 for amount in total]
            if total[0] % 2 or total[1] % 2:
                maps = F.pad(maps, (0, total[1] % 2, 0, total[0] % 2))
        weight = kernel.view(*sizes, *kernel.shape[-2:]).permute(3, 2, 0, 1)
        weight = weight.contiguous(memory_format=torch.channels_last)
        return _channels_last(F.conv2d(maps, weight, bias, strides, padding, groups=layer.groups), x.ndim)

    return run


def _batch_norm(layer: Any) -> Kernel | None:
    if layer.axis != -1 or getattr(layer, "renorm", False) or not (layer.scale and layer.center):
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
    plain = layer.max_value is None and not layer.negative_slope and not layer.threshold
    return (lambda x, _: _elementwise(F.relu, x)) if plain else None


def _dense(layer: Any) -> Kernel:
    kernel, bias = layer.kernel.value, layer.bias.value if layer.use_bias else None
    return lambda x, _: F.linear(x, kernel.T, bias)


def _add(layer: Any) -> Kernel:
    def total(first: Tensor, *others: Tensor) -> Tensor:
        return sum(others, first)

    return lambda xs, _: _elementwise(total, *xs) if len({x.ndim for x in xs}) == 1 else layer(xs)


def _fourier(layer: Any) -> Kernel | None:
    """An FFT in place of the audio front end's convolution, except in an export: runtimes differ on FFTs."""
    if layer.name != FOURIER_LAYER:
        return None
    window = layer.real_kernel.value[:, 0, 0]
    basis = torch.cat([layer.real_kernel.value, layer.imag_kernel.value], dim=2).permute(2, 1, 0).contiguous()

    def run(x: Tensor, training: bool) -> Tensor:
        if torch.compiler.is_exporting():
            return F.conv1d(x.transpose(1, 2), basis, stride=layer.frame_step).transpose(1, 2)
        spectrum = torch.fft.rfft(x[..., 0].unfold(1, layer.frame_length, layer.frame_step) * window)
        return torch.cat([spectrum.real, spectrum.imag], dim=2)

    return run


_BUILDERS: dict[type, Callable[[Any], Kernel | None]] = {
    layers.Add: _add,
    layers.BatchNormalization: _batch_norm,
    layers.Conv1D: _conv,
    layers.Conv2D: _conv,
    layers.Dense: _dense,
    layers.GlobalAveragePooling1D: _global_average,
    layers.GlobalAveragePooling2D: _global_average,
    layers.MaxPooling2D: _max_pool,
    layers.ReLU: _relu,
    layers.STFTSpectrogram: _fourier,
}
