"""Decoding sound of any common kind into mono waveforms of one rate and length."""

import io
import math
import re
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from fractions import Fraction
from functools import lru_cache
from pathlib import Path
from typing import Self

import numpy as np
import soundfile

from ...errors import PgrlError, UnreadableError
from ...options import Count
from ...settings import Settings
from ..formats import Content, Format, Recording

MAX_FILE_SECONDS = 3600
MAX_CHANNELS = 16
SOURCE_RATES = range(1000, 384_001)
LONGEST_DEFAULT_SECONDS = 10.0
HIGHEST_DEFAULT_RATE = 48_000
_OVERSHOOT = 1.5  # lossy codecs ring a little above full scale
_UNKNOWN_SIZE = 0x7FFF0000  # a WAV written to a pipe declares a size of at least this


class AudioFormat(Format):
    modality = "audio"
    extensions = frozenset({".wav", ".wave", ".flac", ".ogg", ".oga", ".opus", ".mp3", ".aif", ".aiff"})
    lossless_extension = ".wav"
    dtype = np.int16
    unit = 32768.0
    holds_gil = False

    sample_rate: Count
    length: Count

    @classmethod
    def infer(cls, contents: Sequence[Content], settings: Settings) -> Self:
        rates, durations = [], []
        for content in contents:
            with suppress(UnreadableError):
                _, rate, frames = _read(content, 0.01, settings.sample_rate)
                rates.append(rate)
                durations.append(frames / rate)
        if not rates:
            raise UnreadableError("None of the clips that were tried can be read.")
        rate = settings.sample_rate or min(Counter(rates).most_common(1)[0][0], HIGHEST_DEFAULT_RATE)
        usual = float(np.clip(np.quantile(durations, 0.95, method="lower"), 0.1, LONGEST_DEFAULT_SECONDS))
        return cls(sample_rate=rate, length=round((settings.clip_seconds or usual) * rate))

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.length,)

    @property
    def seconds(self) -> float:
        return self.length / self.sample_rate

    def at_rate(self, rate: int) -> "AudioFormat":
        return AudioFormat(sample_rate=rate, length=round(self.seconds * rate))

    def describe(self) -> str:
        return f"{self.seconds:.3g} s clips at {self.sample_rate:,} Hz"

    def decode(self, content: Content) -> tuple[np.ndarray, list[str]]:
        samples, rate, frames = _read(content, self.seconds, self.sample_rate)
        changes = ["mixed to mono"] if samples.shape[1] > 1 else []
        wave = samples.mean(axis=1)
        peak = np.abs(wave).max()
        if peak > _OVERSHOOT:
            changes.append("scaled down to full scale")
            wave = wave / peak
        elif peak == 0:
            changes.append("silent")
        if rate != self.sample_rate:
            changes.append("resampled")
            wave = _resampler(rate, self.sample_rate)(wave)
        surplus = frames * self.sample_rate / rate - self.length
        if abs(surplus) >= 1:
            changes.append("cut" if surplus > 0 else "padded")
        wave = wave[: self.length]
        return self.to_stored(np.pad(wave, (0, self.length - len(wave)))), changes

    def to_wav(self, sample: np.ndarray) -> bytes:
        buffer = io.BytesIO()
        soundfile.write(buffer, sample, self.sample_rate, "PCM_16", format="WAV")
        return buffer.getvalue()

    def write(self, sample: np.ndarray, path: Path) -> None:
        path.write_bytes(self.to_wav(sample))


def _read(content: Content, seconds: float, assumed_rate: int | None) -> tuple[np.ndarray, int, int]:
    """The first `seconds` as (frames, channels) floats, the sample rate, and the whole clip's frames."""
    if isinstance(content, Recording):
        rate = content.rate or assumed_rate
        if rate is None:
            raise PgrlError("Audio arrays need a sample rate. Set sample_rate, or store it in the .npz file.")
        frames = len(content.samples)
        samples = _to_unit_range(content.samples[: math.ceil(seconds * rate)])
    else:
        samples, rate, frames = _read_file(str(content), seconds)
    if not len(samples):
        raise UnreadableError("it holds no sound")
    if not np.isfinite(samples).all():
        raise UnreadableError("it holds values that are not finite")
    return samples.reshape(len(samples), -1), rate, frames


def _to_unit_range(samples: np.ndarray) -> np.ndarray:
    if samples.dtype.kind == "f":
        return samples.astype(np.float32)
    half = 2.0 ** (8 * samples.dtype.itemsize - 1)
    return (samples / half - (samples.dtype.kind == "u")).astype(np.float32)


def _read_file(path: str, seconds: float) -> tuple[np.ndarray, int, int]:
    try:
        with open(path, "rb") as stream, soundfile.SoundFile(stream.fileno(), closefd=False) as sound:
            _check_header(sound)
            wanted = min(sound.frames, math.ceil(seconds * sound.samplerate))
            samples = sound.read(wanted, dtype="float32")
            # An MP3's length is an estimate, good to a few codec frames.
            if len(samples) < wanted - (4 * 1152 if sound.format == "MP3" else 0):
                raise UnreadableError("it is truncated")
            return samples, sound.samplerate, sound.frames
    except OSError as error:
        raise UnreadableError(str(error.strerror)) from None
    except soundfile.LibsndfileError as error:
        raise UnreadableError(f"it is empty, damaged or not audio ({error.error_string.rstrip('.')})") from None


def _check_header(sound: soundfile.SoundFile) -> None:
    # libsndfile reads a cut-off file without complaint, and mentions it only in its log.
    shortfall = re.search(r"(?:data|SSND) : (\d+) \(should be (\d+)\)", sound.extra_info)
    cut_wav = shortfall and int(shortfall[2]) + 1 < int(shortfall[1]) < _UNKNOWN_SIZE
    if cut_wav or (sound.format == "OGG" and re.search("lacks an end-of-stream|Junk after", sound.extra_info)):
        raise UnreadableError("it is truncated")
    if sound.samplerate not in SOURCE_RATES or sound.channels > MAX_CHANNELS:
        raise UnreadableError(f"it claims {sound.channels} channels at {sound.samplerate} Hz, beyond the limits")
    if sound.frames > MAX_FILE_SECONDS * sound.samplerate:
        raise UnreadableError(f"its length is unknown or above the limit of {MAX_FILE_SECONDS} s")


@lru_cache(maxsize=16)
def _resampler(source: int, target: int) -> Callable[[np.ndarray], np.ndarray]:
    import torch
    from torchaudio.transforms import Resample

    # The kernel grows with the reduced ratio: 44,101 to 16,000 Hz would take gigabytes.
    ratio = Fraction(target, source).limit_denominator(1000)
    resample = Resample(ratio.denominator, ratio.numerator, "sinc_interp_kaiser", lowpass_filter_width=32)
    return lambda wave: resample(torch.from_numpy(wave)).numpy()
