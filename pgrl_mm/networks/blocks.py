"""Pieces that several backbones share."""

from typing import Any

from ..backend import layers

# Keras's default of 0.99 leaves batch norm's statistics stale after a short run.
MOMENTUM = 0.8


def batch_norm_layer(epsilon: float = 1e-5) -> Any:
    return layers.BatchNormalization(momentum=MOMENTUM, epsilon=epsilon)


def batch_norm(x: Any) -> Any:
    return batch_norm_layer()(x)


def conv(x: Any, filters: int, kernel: int | tuple[int, int] = 3, stride: int = 1, padding: str = "same") -> Any:
    kind = layers.Conv1D if len(x.shape) == 3 else layers.Conv2D
    return kind(filters, kernel, stride, padding=padding, use_bias=False)(x)


def halve(x: Any) -> Any:
    """Max-pool, unless the map is already too small."""
    return layers.MaxPooling2D()(x) if min(x.shape[1:3]) >= 2 else x


def conv_block(
    x: Any, filters: int, kernel: int | tuple[int, int] = 3, stride: int = 1, pool: bool = False, padding: str = "same"
) -> Any:
    x = conv(x, filters, kernel, stride, padding)
    return layers.ReLU()(batch_norm(halve(x) if pool else x))


def residual_block(x: Any, filters: int, kernel: int = 3, stride: int = 1) -> Any:
    branch = batch_norm(conv(conv_block(x, filters, kernel, stride), filters, kernel))
    if stride > 1 or x.shape[-1] != filters:
        x = batch_norm(conv(x, filters, 1, stride))
    return layers.ReLU()(layers.Add()([x, branch]))


def image_stem(x: Any, filters: int) -> Any:
    """The usual CIFAR stem for small images, and the ImageNet one for large images."""
    return conv_block(x, filters) if min(x.shape[1:3]) <= 64 else conv_block(x, filters, 7, 2, pool=True)
