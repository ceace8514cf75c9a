"""The default audio backbones: convolutions over time with mel bands as channels (Choi et al., 2019)."""

from typing import Any

from ...backend import layers
from ..blocks import conv_block, residual_block


def tc_resnet(x: Any) -> Any:
    return _over_time(conv_block(x, 32, 3, 2), 32, 48, 64)


def tf_resnet(x: Any) -> Any:
    """Its first two layers slide over frequency too, so that what one voice teaches holds for a higher one."""
    x = layers.Reshape((*x.shape[1:], 1))(x)
    x = conv_block(conv_block(x, 16, (3, 4), 2), 32, (3, 4), 2)
    return _over_time(conv_block(layers.Reshape((x.shape[1], -1))(x), 64), 64, 96)


def _over_time(x: Any, *widths: int) -> Any:
    for filters in widths:
        x = residual_block(x, filters, 7, 2)
    x = conv_block(x, 128, 1)
    return layers.GlobalAveragePooling1D()(x)
