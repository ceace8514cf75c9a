"""The default audio backbones: convolutions over time with mel bands as channels (Choi et al., 2019)."""

from typing import Any

from ...backend import layers
from ..blocks import conv_block, residual_block


def tc_resnet(x: Any) -> Any:
    x = conv_block(x, 32, 3, 2)
    for filters in (32, 48, 64):
        x = residual_block(x, filters, 7, 2)
    x = conv_block(x, 128, 1)
    return layers.GlobalAveragePooling1D()(x)


def tf_resnet(x: Any) -> Any:
    """Its first two layers slide over frequency too, so that what one voice teaches holds for a higher one."""
    x = layers.Reshape((*x.shape[1:], 1))(x)
    x = conv_block(conv_block(x, 16, (3, 4), 2), 32, (3, 4), 2)
    x = conv_block(layers.Reshape((x.shape[1], -1))(x), 64)
    for filters in (64, 96):
        x = residual_block(x, filters, 7, 2)
    x = conv_block(x, 128, 1)
    return layers.GlobalAveragePooling1D()(x)
