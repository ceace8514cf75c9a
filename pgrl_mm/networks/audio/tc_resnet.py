"""The default audio backbone: convolutions over time with mel bands as channels (Choi et al., 2019)."""

from typing import Any

from ...backend import layers
from ..blocks import conv_block, residual_block


def tc_resnet(x: Any) -> Any:
    x = conv_block(x, 32, 3, 2)
    for filters in (32, 48, 64):
        x = residual_block(x, filters, 7, 2)
    x = conv_block(x, 128, 1)
    return layers.GlobalAveragePooling1D()(x)
