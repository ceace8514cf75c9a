"""ViT-B/16 (Dosovitskiy et al., 2021), with mean pooling in place of a class token."""

from typing import Any

from ...backend import keras, layers

_WIDTH, _DEPTH, _HEADS, _PATCH = 768, 12, 12, 16


def vit_b16(x: Any) -> Any:
    x = layers.Conv2D(_WIDTH, _PATCH, _PATCH, padding="same")(x)
    x = layers.Reshape((x.shape[1] * x.shape[2], _WIDTH))(x)
    # No stock layer adds a position table, but this one's bias is such a table.
    start = keras.initializers.RandomNormal(stddev=0.02)
    x = layers.EinsumDense("btc,cd->btd", x.shape[1:], bias_axes="td", bias_initializer=start)(x)
    for _ in range(_DEPTH):
        normal = layers.LayerNormalization(epsilon=1e-6)(x)
        x = layers.Add()([x, layers.MultiHeadAttention(_HEADS, _WIDTH // _HEADS)(normal, normal)])
        hidden = layers.Dense(4 * _WIDTH, activation="gelu")(layers.LayerNormalization(epsilon=1e-6)(x))
        x = layers.Add()([x, layers.Dense(_WIDTH)(hidden)])
    return layers.GlobalAveragePooling1D()(layers.LayerNormalization(epsilon=1e-6)(x))
