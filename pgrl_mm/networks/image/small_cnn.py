"""The default image backbones. Their stems bring any size to 16×16, so cost barely depends on image size."""

from typing import Any

from ...backend import layers
from ..blocks import conv_block


def _stem(x: Any, pool: bool) -> Any:
    stride = max(1, min(x.shape[1:3]) // 16)
    return conv_block(x, 32, stride + 2, stride, pool)


def small_cnn(x: Any) -> Any:
    x = conv_block(_stem(x, pool=True), 64, pool=True)
    x = conv_block(conv_block(x, 96), 128, 1)
    return layers.GlobalAveragePooling2D()(x)


def medium_cnn(x: Any) -> Any:
    x = conv_block(_stem(x, pool=False), 48, stride=2)
    x = conv_block(x, 96, pool=True)
    x = conv_block(layers.Add()([x, conv_block(x, 96)]), 128, 1)
    return layers.GlobalAveragePooling2D()(x)
