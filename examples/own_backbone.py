"""Defend your own Keras backbone against a simulated attack.

Usage: python own_backbone.py [IMAGE_DATA]
"""

import sys
from typing import Any

import pgrl_mm


def backbone(x: Any) -> Any:
    """Scaled pixels in, features out. A ready `keras.Model` works in place of this function."""
    from keras import layers  # after pgrl_mm, which chooses Keras's torch backend

    for filters in (16, 32, 64):
        x = layers.Conv2D(filters, 3, strides=2, padding="same")(x)
        x = layers.ReLU()(layers.BatchNormalization()(x))
    return layers.GlobalAveragePooling2D()(x)


data = sys.argv[1] if len(sys.argv) > 1 else None
print(pgrl_mm.train(data, modality="image", backbone=backbone, attack="pattern").summary())
