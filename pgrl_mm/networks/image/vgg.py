"""VGG16's thirteen convolutions (Simonyan and Zisserman, 2015), with batch norm and no dense layers."""

from typing import Any

from ...backend import layers
from ..blocks import conv_block, halve


def vgg16(x: Any) -> Any:
    for filters, depth in ((64, 2), (128, 2), (256, 3), (512, 3), (512, 3)):
        for _ in range(depth):
            x = conv_block(x, filters)
        x = halve(x)
    return layers.GlobalAveragePooling2D()(x)
