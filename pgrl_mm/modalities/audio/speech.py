"""Sound for Whisper: the whole band's spectrogram, and beside it the 80 bands up to 8 kHz that Whisper reads.

The waveform is not resampled. A Fourier transform over 25 ms, at multiples of 40 Hz up to 8 kHz, gives at any sample
rate what Whisper's own gives after an ideal resampling to 16 kHz.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torchaudio.functional import melscale_fbanks

from ...backend import keras, layers
from .format import AudioFormat
from .front_end import BANDS, OFFSET, SCALE, fixed_dense, frame_step
from .modality import AudioModality

_RATE, _WINDOW, SPEECH_BANDS, _POWER_FLOOR = 16_000, 400, 80, 1e-10
# Both spectrograms are kept in the same units. Whisper's are (log10(power) + 4) / 4.
_PER_UNIT = 1 / (4 * SCALE * math.log(10))
TO_WHISPER, DYNAMIC_RANGE = (_PER_UNIT, 1 - OFFSET * _PER_UNIT), 2.0


class SpeechModality(AudioModality):
    def __init__(self, form: AudioFormat) -> None:
        super().__init__(form)
        self._step, self._frames = frame_step(form), super().input_shape[0]
        self._kernel, self._bank = _fourier_kernel(form.sample_rate), _mel_bank(form.sample_rate)
        # As many frames as the other spectrogram has.
        self._spare = form.length - len(self._kernel) - (self._frames - 1) * self._step

    @property
    def input_shape(self) -> tuple[int, ...]:
        return self._frames, BANDS + SPEECH_BANDS

    def _bands(self, waves: Tensor) -> Tensor:
        frames = torch.nn.functional.pad(waves, (0, -self._spare)).unfold(1, len(self._kernel), self._step)
        power = (frames @ self._kernel).square_() @ self._bank
        return torch.cat([super()._bands(waves), (power + _POWER_FLOOR).log() * SCALE + OFFSET], dim=2)

    def _band_layers(self, waves: Any) -> Any:
        ends = (0, abs(self._spare))
        cut = layers.Reshape((self.form.length, 1))(waves)
        cut = (layers.Cropping1D(ends) if self._spare >= 0 else layers.ZeroPadding1D(ends))(cut)
        fourier = layers.Conv1D(self._kernel.shape[1], len(self._kernel), self._step, use_bias=False, trainable=False)
        parts = fourier(cut)
        fourier.set_weights([self._kernel[:, None].numpy()])
        power = fixed_dense(keras.ops.square(parts), self._bank.numpy(), _POWER_FLOOR)
        return layers.Concatenate()(
            [super()._band_layers(waves), layers.Rescaling(SCALE, OFFSET)(keras.ops.log(power))]
        )

    def searched(self, view: Any) -> Any:
        return view[..., :BANDS]

    def view_and_variants(self, prepared: Tensor, kind: Any) -> tuple[Tensor, np.ndarray | None]:
        """After frozen layers, the plain view stands in for a weak one."""
        return self.view(prepared, kind), np.zeros(len(prepared), int) if kind == "weak" else None


def _pitches(rate: int) -> np.ndarray:
    pitches = np.arange(_WINDOW // 2 + 1) * _RATE / _WINDOW
    return pitches[pitches <= rate / 2]


def _fourier_kernel(rate: int) -> Tensor:
    """The real parts, and then the imaginary ones."""
    span = _WINDOW * rate / _RATE
    time = np.arange(math.ceil(span))[:, None]
    window = (0.5 - 0.5 * np.cos(2 * np.pi * time / span)) * _RATE / rate
    kernel = window * np.exp(-2j * np.pi * time * _pitches(rate) / rate)
    return torch.from_numpy(np.hstack([kernel.real, kernel.imag])).float()


def _mel_bank(rate: int) -> Tensor:
    bank = melscale_fbanks(_WINDOW // 2 + 1, 0, _RATE / 2, SPEECH_BANDS, _RATE, "slaney", "slaney")
    return bank[: len(_pitches(rate))].repeat(2, 1)
