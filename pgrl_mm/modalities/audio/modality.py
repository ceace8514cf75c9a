"""Spectrograms, computed once, and their batched augmentation."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torchaudio.functional import mask_along_axis_iid

from ...backend import keras
from ..base import Effect, Modality, View
from .format import AudioFormat
from .front_end import SILENCE, LogMel, levelled, log_mel

# Per view: the largest time shift, stretch and mask, as shares of the axis, and gain in view units.
_STRENGTHS = {
    "weak": (0.1, 0.15, 0.12, 0.4),
    "strong": (0.15, 0.25, 0.25, 0.6),
    "contrastive": (0.2, 0.3, 0.3, 0.8),
    "warped": (0.2, 0.3, 0.5, 0.8),
}
_STRENGTHS["blurred"] = _STRENGTHS["contrastive"]  # a spectrogram is smooth already


class AudioModality(Modality):
    form: AudioFormat
    sample_budget = 75_000

    def __init__(self, form: AudioFormat) -> None:
        self.form = form
        self._spectrogram = LogMel(form)

    @property
    def effects(self) -> Mapping[str, Effect]:
        from .effects import EFFECTS  # SciPy's filters are slow to import, and few runs need them

        return EFFECTS

    @property
    def input_shape(self) -> tuple[int, ...]:
        return self._spectrogram.shape

    def prepare(self, stored: np.ndarray) -> np.ndarray:
        with keras.device("cpu"), torch.autocast("cpu", enabled=False):
            return self._bands(levelled(torch.from_numpy(self.form.to_float(stored)))).half().numpy()

    def front_end(self, raw: Any) -> Any:
        return self._band_layers(levelled(raw))

    def _bands(self, waves: Tensor) -> Tensor:
        return self._spectrogram(waves)

    def _band_layers(self, waves: Any) -> Any:
        return log_mel(waves, self.form)

    def view(self, prepared: Tensor, kind: View) -> Tensor:
        if kind == "plain":
            return prepared.float()
        shift, stretch, mask, gain = _STRENGTHS[kind]
        n, frames, bands = prepared.shape
        draws = torch.rand(3, n, 1) * 2 - 1
        middle = (frames - 1) / 2
        times = middle + (torch.arange(frames) - middle) * (1 + stretch * draws[0]) + shift * frames * draws[1]
        index = times.round().long().clamp(0, frames - 1) + torch.arange(n)[:, None] * frames
        x = prepared.view(-1, bands).index_select(0, index.flatten().to(prepared.device)).view(n, frames, bands)
        x = x.float().add_((gain * draws[2, :, :, None]).to(x.device)).clamp_(min=SILENCE)
        # Masks are drawn on thin tensors and broadcast, which is several times faster.
        for shape, axis in (((n, frames, 1), 1), ((n, 1, bands), 2)):
            ceiling = mask_along_axis_iid(torch.full(shape, torch.inf), int(mask * shape[axis]), SILENCE, axis)
            x.clamp_(max=ceiling.to(x.device))
        return _shift_bands(x, shift) if kind == "warped" else x


def _shift_bands(x: Tensor, most: float) -> Tensor:
    """A warp must displace a trigger, and a shift in time leaves a steady tone where it was."""
    n, _, bands = x.shape
    offsets = ((torch.rand(n, 1, 1) * 2 - 1) * most * bands).round().long()
    return x.gather(2, ((torch.arange(bands) + offsets) % bands).to(x.device).expand_as(x))
