"""Audio networks that read 40 MFCCs, after the PGRL authors'."""

from typing import Any

from torchaudio.functional import create_dct

from ...backend import layers
from ...modalities.audio.front_end import fixed_dense
from ..blocks import batch_norm, conv_block, halve

_COEFFICIENTS = 40


def _mfcc(x: Any) -> Any:
    return fixed_dense(x, create_dct(_COEFFICIENTS, x.shape[-1], "ortho").numpy())


def pgrl_cnn(x: Any) -> Any:
    """The authors' CNN: no batch norm, and flattened maps, which are 12,288 features for 100 frames."""
    x = layers.Reshape((x.shape[1], _COEFFICIENTS, 1))(_mfcc(x))
    for filters, window in ((96, 2), (256, 2), (384, 0), (384, 0), (256, 3)):
        x = layers.ReLU()(layers.Conv2D(filters, 3, padding="same")(x))
        if window:  # a very short clip leaves fewer frames than the window
            x = layers.MaxPooling2D((min(window, x.shape[1]), window), strides=2)(x)
    return layers.Flatten()(x)


def mfcc_cnn(x: Any) -> Any:
    """The same convolutions, with batch norm and global average pooling."""
    x = layers.Reshape((x.shape[1], _COEFFICIENTS, 1))(batch_norm(_mfcc(x)))
    for filters, pool in ((96, True), (256, True), (384, False), (384, False), (256, True)):
        x = conv_block(x, filters)
        x = halve(x) if pool else x
    return layers.GlobalAveragePooling2D()(x)


def mfcc_lstm(x: Any) -> Any:
    x = batch_norm(_mfcc(x))
    for _ in range(3):
        x = layers.LSTM(768, return_sequences=True)(x)
    return layers.GlobalAveragePooling1D()(x)
