"""DenseNet121 (Huang et al., 2017). Keras's own has a stem that is too coarse for small images."""

from typing import Any

from ...backend import layers
from ..blocks import batch_norm, conv, conv_block, image_stem

_GROWTH = 32


def densenet121(x: Any) -> Any:
    x = image_stem(x, 2 * _GROWTH)
    for stage, depth in enumerate((6, 12, 24, 16)):
        if stage:
            x = conv(_activate(x), x.shape[-1] // 2, 1)
            x = layers.AveragePooling2D(2)(x) if min(x.shape[1:3]) >= 2 else x
        for _ in range(depth):
            grown = conv(conv_block(_activate(x), 4 * _GROWTH, 1), _GROWTH)
            x = layers.Concatenate()([x, grown])
    return layers.GlobalAveragePooling2D()(_activate(x))


def _activate(x: Any) -> Any:
    return layers.ReLU()(batch_norm(x))
