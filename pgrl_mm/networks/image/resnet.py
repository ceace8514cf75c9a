"""ResNet-18 (He et al., 2016)."""

from typing import Any

from ...backend import layers
from ..blocks import image_stem, residual_block


def resnet18(x: Any) -> Any:
    x = image_stem(x, 64)
    for filters, stride in ((64, 1), (128, 2), (256, 2), (512, 2)):
        x = residual_block(residual_block(x, filters, stride=stride), filters)
    return layers.GlobalAveragePooling2D()(x)
