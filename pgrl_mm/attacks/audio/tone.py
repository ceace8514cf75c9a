"""A sine tone added to the clip."""

from typing import Annotated, ClassVar, Literal

import numpy as np
from pydantic import Field

from ...modalities.audio.format import AudioFormat
from ...modalities.formats import Format
from ...options import OpenShare, Positive
from ..base import Attack, Scene, require

_USUAL_RATES = (16_000, 22_050, 44_100, 48_000, 96_000, 192_000)
_USABLE_BAND = 0.49  # of the sample rate; the last mel filter fades out toward the Nyquist limit
_PIECES = 5


class Tone(Attack):
    default_target = 0
    strengths: ClassVar[tuple[str, ...]] = ("amplitude",)

    frequency: Positive = 1800.0
    amplitude: OpenShare = 0.1
    length: Annotated[float, Field(gt=0, le=1)] = 0.15  # as a share of the clip
    position: Literal["start", "middle", "end", "spread"] = "start"

    def trigger(self, x: np.ndarray, scene: Scene) -> np.ndarray:
        return x + self.amplitude * self._wave(scene.form)

    def _wave(self, form: AudioFormat) -> np.ndarray:
        count = round(self.length * form.length)
        require(count >= 2 * _PIECES, f"The tone would last only {count} samples. Raise attack.length.")
        if self.position == "spread":
            starts = np.arange(_PIECES) * form.length // _PIECES
            where = (starts[:, None] + np.arange(count // _PIECES)).ravel()
        else:
            spare = form.length - count
            where = {"start": 0, "middle": spare // 2, "end": spare}[self.position] + np.arange(count)
        wave = np.zeros(form.length, np.float32)
        wave[where] = np.sin(2 * np.pi * self.frequency * np.arange(len(where)) / form.sample_rate)
        return wave

    def adapt_format(self, form: Format, may_change: bool) -> Format:
        assert isinstance(form, AudioFormat)
        if self.frequency < _USABLE_BAND * form.sample_rate:
            return form
        rates = [rate for rate in _USUAL_RATES if self.frequency < _USABLE_BAND * rate]
        cure = f"Use a sample rate of {rates[0]:,} Hz" if rates else "Lower attack.frequency"
        require(
            may_change and bool(rates),
            f"A {self.frequency:,.0f} Hz tone is at or above the Nyquist limit of {form.sample_rate:,} Hz audio, "
            f"so it would be aliased or filtered away. {cure}.",
        )
        return form.at_rate(rates[0])
