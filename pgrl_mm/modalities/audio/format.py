"""Decoding sound of any common kind into mono waveforms of one rate and length."""

import io
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from fractions import Fraction
from functools import lru_cache
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
import soundfile

from ...errors import UnreadableError
from ...options import Count
from ...settings import Settings
from ..formats import ABOVE_THE_BAND, Content, Format
from ..likeness import Likeness
from . import traits
from .excerpts import choose_excerpt, describe_excerpt, describe_mix, mix_down
from .sounds import Sound, open_sound

FILM_EXTENSIONS = frozenset({".mp4", ".webm"})  # browsers also record plain sound in these
_SHORTEST_SECONDS, LONGEST_DEFAULT_SECONDS = 0.1, 10.0
HIGHEST_DEFAULT_RATE = 48_000
# Shares of a clip's energy. An ordinary recording has some in its top octaves, but next to none beyond hearing.
_NOTABLE_LOSS, _NOTABLE_ULTRASOUND, _HEARING = 0.25, 0.02, 20_000
_OVERSHOOT = 1.5  # lossy codecs ring a little above full scale
_ZERO_CROSSINGS, _ROLLOFF, _KAISER_BETA = 32, 0.99, 14.769656459379492
_LARGEST_DENOMINATOR = 1000
_SPECTRUM_BLOCK = 1024
_CLEAR_OF_THE_EDGE = 0.85  # each resampler fades out in its own way near the limit
_NEARLY_FULL = 0.75
_NEARLY_SILENT = 32  # from trough to crest, of 65,536 steps


class AudioFormat(Format):
    modality = "audio"
    extensions = frozenset(
        {".wav", ".wave", ".flac", ".ogg", ".oga", ".opus", ".mp3", ".aif", ".aiff", ".aifc"}
        | {".m4a", ".m4b", ".aac", ".3ga", ".3gp", ".amr", ".caf", ".au", ".weba", ".mka"}
        | FILM_EXTENSIONS
    )
    kinds = "WAV, FLAC, Ogg, Opus, MP3, AIFF, M4A, AAC, MP4, WebM, 3GP, AMR, CAF or AU"
    blank = "silent or nearly so"
    lossless_extension = ".wav"
    dtype = np.int16
    unit = 32768.0
    holds_gil = False
    costly_traits = frozenset({"cut at"})

    sample_rate: Count
    length: Count
    keep: Literal["start", "loudest"] = "start"  # the part of a longer recording
    align_channels: bool = False  # invert those that would cancel the others
    measure_mp3: bool = False  # count the frames of an MP3 that does not state its length
    highest_frequency: Count | None = None
    trim: bool = False  # drop the quiet start and end

    @classmethod
    def infer(cls, contents: Sequence[Content], settings: Settings) -> Self:
        rates, durations, causes = [], [], []
        for content in contents:
            try:
                with open_sound(content, settings.sample_rate, measure_mp3=True) as sound:
                    _read(sound, 0, math.ceil(0.01 * sound.rate))
            except UnreadableError as error:
                causes.append(error)
            else:
                rates.append(sound.rate)
                durations.append(sound.frames / sound.rate)
        if not rates:
            raise causes[0]
        rate = settings.sample_rate or min(Counter(rates).most_common(1)[0][0], HIGHEST_DEFAULT_RATE)
        usual = float(np.clip(np.quantile(durations, 0.95, method="lower"), _SHORTEST_SECONDS, LONGEST_DEFAULT_SECONDS))
        length = round((settings.clip_seconds or usual) * rate)
        return cls(sample_rate=rate, length=length, keep="loudest", align_channels=True, measure_mp3=True)

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.length,)

    @property
    def seconds(self) -> float:
        return self.length / self.sample_rate

    def at_rate(self, rate: int) -> "AudioFormat":
        return self.model_copy(update={"sample_rate": rate, "length": round(self.seconds * rate)})

    def describe(self) -> str:
        return f"{self.seconds:.3g} s clips at {self.sample_rate:,} Hz"

    def traits(self, content: Content) -> dict[str, float]:
        with open_sound(content, self.sample_rate, self.measure_mp3) as sound:
            wave, rate = _read(sound, 0, math.ceil(self.seconds * sound.rate))[:, 0], sound.rate
        wave = traits.unpadded(wave)
        # Such a sound is long by nature. Trimming would leave it longer than the others, and so hide nothing.
        fills_the_clip = len(traits.trimmed(wave, rate)) > _NEARLY_FULL * self.seconds * rate
        return {
            "bandwidth": min(traits.bandwidth(wave, rate), self.sample_rate / 2),
            "length": math.nan if fills_the_clip else len(wave) / rate,
            "cut at": len(wave) / rate if traits.breaks_off(wave, rate) else self.seconds,
        }

    def lowered_to(self, levels: Mapping[str, float]) -> Self:
        changes: dict[str, Any] = {}
        if "bandwidth" in levels:
            changes["highest_frequency"] = int(round(_CLEAR_OF_THE_EDGE * levels["bandwidth"], -1))
        changes["trim"] = "length" in levels or "cut at" in levels
        if "cut at" in levels:
            changes["length"] = round(max(levels["cut at"], _SHORTEST_SECONDS) * self.sample_rate)
        return self.model_copy(update=changes)

    def lowerings(self) -> dict[str, str]:
        done = {}
        if self.highest_frequency:
            done["sample rate or bandwidth"] = f"sound above {self.highest_frequency:,} Hz is removed"
        if self.trim:
            done["length"] = f"every clip is cut to at most {self.seconds:.3g} s, and loses its quiet start and end"
        return done

    def likeness(self) -> Likeness:
        from .likeness import SoundLikeness  # SciPy is slow to import, and predicting needs none of it

        return SoundLikeness(self.sample_rate, self.seconds)

    def is_blank(self, sample: np.ndarray) -> bool:
        return int(sample.max()) - int(sample.min()) < _NEARLY_SILENT

    def decode(self, content: Content) -> tuple[np.ndarray, list[str]]:
        with open_sound(content, self.sample_rate, self.measure_mp3) as sound:
            rate, wanted = sound.rate, math.ceil(self.seconds * sound.rate)
            surplus = sound.frames * self.sample_rate / rate - self.length
            samples = _read(sound, 0, wanted)
            start, cut = choose_excerpt(sound, wanted, self.keep == "loudest") if surplus >= 1 else (0, None)
            wave, changes = mix_down(_read(sound, start, wanted) if start else samples, self.align_channels)
        peak = np.abs(wave).max()
        if peak > _OVERSHOOT:
            changes.append("scaled down to full scale")
            wave = wave / peak
        elif peak == 0:
            changes.append("silent")
        if rate != self.sample_rate:
            changes.append("resampled")
            notable = _NOTABLE_ULTRASOUND if self.sample_rate / 2 > _HEARING else _NOTABLE_LOSS
            if rate > self.sample_rate and _share_above(wave, self.sample_rate / 2 / rate) > notable:
                changes.append(ABOVE_THE_BAND)
            wave = _resampled(wave, rate, self.sample_rate)
        if cut or surplus <= -1:
            changes.append(cut or "padded")
        wave = wave[: self.length]
        if self.highest_frequency:
            wave = _filtered(wave, 2 * self.highest_frequency / self.sample_rate)
        if self.trim:
            wave = traits.trimmed(wave, self.sample_rate)
        return self.to_stored(np.pad(wave, (0, self.length - len(wave)))), changes

    def preparation(self) -> dict[str, dict[str, Any]]:
        steps: dict[str, dict[str, Any]] = {
            "decode": {"how": "Decode to floats with a full scale of 1, at the file's own rate."},
            "excerpt": describe_excerpt(self.keep == "loudest"),
            "mono": describe_mix(self.align_channels),
            "level": {"how": "If the peak is above overshoot, divide by the peak.", "overshoot": _OVERSHOOT},
            "resample": {
                "how": "If the file has another rate, resample by the nearest ratio within largest_denominator. The "
                "filter is a sinc with zero_crossings on each side and a Kaiser window, cut off at rolloff times the "
                "lower Nyquist frequency.",
                "sample_rate": self.sample_rate,
                "largest_denominator": _LARGEST_DENOMINATOR,
                "zero_crossings": _ZERO_CROSSINGS,
                "rolloff": _ROLLOFF,
                "kaiser_beta": _KAISER_BETA,
            },
        }
        if self.highest_frequency:
            steps["low_pass"] = {
                "how": "Cut to the number of samples in the step length. Convolve with the filter of the step "
                "resample, centred, and cut off at this frequency.",
                "frequency": self.highest_frequency,
            }
        if self.trim:
            steps["trim"] = {
                "how": "Cut to the number of samples in the step length. Divide into steps of step_seconds, the last "
                "filled with zeros. Drop the steps at either end whose variance is less than below times the largest.",
                "step_seconds": traits.TRIM_STEP_SECONDS,
                "below": traits.TRIM_BELOW,
            }
        return steps | {
            "length": {"how": "Cut to this many samples, or pad the end with zeros.", "samples": self.length},
            "quantise": {"how": "Multiply by 32768, round, clip to 16-bit integers, and divide by 32768."},
        }

    def to_wav(self, sample: np.ndarray) -> bytes:
        buffer = io.BytesIO()
        soundfile.write(buffer, sample, self.sample_rate, "PCM_16", format="WAV")
        return buffer.getvalue()

    def write(self, sample: np.ndarray, path: Path) -> None:
        path.write_bytes(self.to_wav(sample))


def _read(sound: Sound, start: int, count: int) -> np.ndarray:
    samples = sound.read(start, min(count, sound.frames - start))
    if not len(samples):
        raise UnreadableError("it holds no sound")
    if not np.isfinite(samples).all():
        raise UnreadableError("it holds values that are not finite")
    return samples


def _share_above(wave: np.ndarray, cycles_per_sample: float) -> float:
    """Of the energy. The lowest pitches are left out, so that an offset or hum hides nothing."""
    power = traits.block_power(wave, _SPECTRUM_BLOCK)
    power[:2] = 0
    return float(power[np.fft.rfftfreq(_SPECTRUM_BLOCK) > cycles_per_sample].sum() / (power.sum() or 1))


def _resampled(wave: np.ndarray, source: int, target: int) -> np.ndarray:
    from scipy.signal import resample_poly  # slow to import

    # The filter grows with the reduced ratio: that of 44,101 to 16,000 Hz would have millions of taps.
    up, down = Fraction(target, source).limit_denominator(_LARGEST_DENOMINATOR).as_integer_ratio()
    return np.asarray(resample_poly(wave, up, down, window=_kaiser_sinc(_ROLLOFF / max(up, down))))


def _filtered(wave: np.ndarray, cutoff: float) -> np.ndarray:
    taps = _kaiser_sinc(cutoff)
    return np.convolve(wave, taps)[len(taps) // 2 :][: len(wave)]


@lru_cache(maxsize=16)
def _kaiser_sinc(cutoff: float) -> np.ndarray:
    """A low-pass filter. `cutoff` is a share of the Nyquist frequency."""
    reach = int(_ZERO_CROSSINGS / cutoff)
    time = np.arange(-reach, reach + 1) * cutoff
    window = np.i0(_KAISER_BETA * np.sqrt((1 - (time / _ZERO_CROSSINGS) ** 2).clip(0))) / np.i0(_KAISER_BETA)
    return (cutoff * np.sinc(time) * window).astype(np.float32)
