"""The PGRL authors' two audio networks, which read 40 MFCCs."""

from typing import Any

from torchaudio.functional import create_dct

from ...backend import layers
from ...modalities.audio.front_end import fixed_dense
from ..blocks import batch_norm, conv_block, halve

_COEFFICIENTS = 40


def _mfcc(x: Any) -> Any:
    return batch_norm(fixed_dense(x, create_dct(_COEFFICIENTS, x.shape[-1], "ortho").numpy()))


def mfcc_cnn(x: Any) -> Any:
    x = layers.Reshape((x.shape[1], _COEFFICIENTS, 1))(_mfcc(x))
    for filters, pool in ((96, True), (256, True), (384, False), (384, False), (256, True)):
        x = conv_block(x, filters)
        x = halve(x) if pool else x
    return layers.GlobalAveragePooling2D()(x)


def mfcc_lstm(x: Any) -> Any:
    x = _mfcc(x)
    for _ in range(3):
        x = layers.LSTM(768, return_sequences=True)(x)
    return layers.GlobalAveragePooling1D()(x)
