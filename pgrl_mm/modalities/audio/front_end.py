"""Waveform to log-mel spectrogram, in stock Keras layers that export to ONNX."""

import math
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torchaudio.functional import melscale_fbanks

from ...backend import keras, layers
from ..formats import FOURIER_LAYER
from .format import AudioFormat

BANDS = 64
_POWER_FLOOR = 1e-7  # above 16-bit rounding noise, so that empty bands read the same in every file
_PEAK, _FAINTEST_PEAK = 0.3, 3e-4  # below ten steps of 16 bits, only rounding noise would be raised
SCALE, OFFSET = 0.25, 2.25
SILENCE = math.log(_POWER_FLOOR) * SCALE + OFFSET


def frame_length(form: AudioFormat) -> int:
    """The power of two nearest to 28 ms."""
    return 2 ** round(math.log2(0.028 * form.sample_rate))


def fixed_dense(x: Any, matrix: np.ndarray, bias: float = 0.0) -> Any:
    layer = layers.Dense(matrix.shape[1], trainable=False)
    output = layer(x)
    layer.set_weights([matrix, np.full(matrix.shape[1], bias)])
    return output


def levelled(waveforms: Any) -> Any:
    """Each clip at the same peak, so that a recording's level does not change its answer."""
    peak = keras.ops.max(keras.ops.abs(waveforms), axis=1, keepdims=True)
    return waveforms * (_PEAK / keras.ops.maximum(peak, _FAINTEST_PEAK))


def log_mel(waveform: Any, form: AudioFormat) -> Any:
    size = frame_length(form)
    fourier = layers.STFTSpectrogram("stft", size, frame_step(form), size, trainable=False, name=FOURIER_LAYER)
    parts = fourier(layers.Reshape((form.length, 1))(waveform))
    fourier.set_weights(_fourier_kernels(size))
    bank = _mel_bank(form).numpy()
    power = fixed_dense(keras.ops.square(parts), np.vstack([bank, bank]), _POWER_FLOOR)
    return layers.Rescaling(SCALE, OFFSET)(keras.ops.log(power))


class LogMel:
    """The same spectrogram by FFT, for preparing training data."""

    def __init__(self, form: AudioFormat) -> None:
        self._size, self._step, self._bank = frame_length(form), frame_step(form), _mel_bank(form)
        self._window = torch.from_numpy(_fourier_kernels(self._size)[0][:, 0, 0]).float()
        self.shape = ((form.length - self._size) // self._step + 1, BANDS)

    def __call__(self, waveforms: Tensor) -> Tensor:
        spectrum = torch.fft.rfft(waveforms.unfold(1, self._size, self._step) * self._window)
        power = (spectrum.real.square() + spectrum.imag.square()) @ self._bank + _POWER_FLOOR
        return power.log() * SCALE + OFFSET


def frame_step(form: AudioFormat) -> int:
    return round(form.sample_rate / 100)


def _mel_bank(form: AudioFormat) -> Tensor:
    with warnings.catch_warnings(action="ignore"):  # a low sample rate leaves a band empty, harmlessly
        # The bank reaches the Nyquist limit, or an ultrasonic trigger would pass unseen.
        return melscale_fbanks(frame_length(form) // 2 + 1, 0, form.sample_rate / 2, BANDS, form.sample_rate)


def _fourier_kernels(size: int) -> list[np.ndarray]:
    """Keras computes these in float32, which leaks loud bands into quiet ones."""
    time = np.arange(size)[:, None, None]
    window = 0.5 - 0.5 * np.cos(2 * np.pi * time / size)
    kernel = window / np.linalg.norm(window) * np.exp(-2j * np.pi * time * np.arange(size // 2 + 1) / size)
    return [kernel.real, kernel.imag]
