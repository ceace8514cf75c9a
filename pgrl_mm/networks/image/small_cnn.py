"""Backbones for small pictures. Their stems bring any size to one side, so cost barely depends on image size."""

from typing import Any

from ...backend import layers
from ..blocks import conv_block


def _stem(x: Any, side: int = 16) -> Any:
    stride = max(1, min(x.shape[1:3]) // side)
    return conv_block(x, 32, stride + 2, stride, pool=True)


def small_cnn(x: Any) -> Any:
    x = conv_block(_stem(x), 64, pool=True)
    x = conv_block(conv_block(x, 96), 128, 1)
    return layers.GlobalAveragePooling2D()(x)


def large_cnn(x: Any) -> Any:
    """Its stem sees every pixel of 32×32 before pooling, which buys more accuracy for its time than width does."""
    x = _stem(x, side=32)
    for filters in (80, 160):
        # A large map can spare its border, which pays for more filters.
        x = conv_block(x, filters, pool=True, padding="valid" if min(x.shape[1:3]) >= 16 else "same")
        x = layers.Add()([x, conv_block(x, filters)])
    return layers.GlobalAveragePooling2D()(x)
