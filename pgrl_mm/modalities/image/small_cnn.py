"""The default image backbone."""

from typing import Any

from ...backend import layers
from ..blocks import conv_block


def small_cnn(x: Any) -> Any:
    # The stem brings any size to about 16×16, so the cost barely depends on the image size.
    stride = max(1, min(x.shape[1:3]) // 16)
    x = conv_block(x, 16, stride + 2, stride)
    x = conv_block(x, 48, stride=2)
    x = conv_block(x, 64, pool=True)
    x = conv_block(x, 96)
    x = conv_block(x, 128, stride=2)
    return layers.GlobalAveragePooling2D()(x)
