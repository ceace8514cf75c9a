"""Samples as a person sees or hears them in a web page."""

import base64
import io
from dataclasses import dataclass

import numpy as np
import soundfile
from PIL import Image

from ..modalities.audio.format import AudioFormat
from ..modalities.formats import Format
from ..modalities.image.format import to_picture

HEARING_LIMIT = 17_000
_INAUDIBLE_SHARE = 0.01
THUMBNAIL, _LARGEST, _LOSSLESS = 192, 320, 48  # px
_MP3_RATES = (8000, 11_025, 12_000, 16_000, 22_050, 24_000, 32_000, 44_100, 48_000)
_SIGNAL_PEAK, _SHORTEST_SECONDS = 0.3, 0.3
_DECIBELS = (-100, -20)


@dataclass(frozen=True)
class Preview:
    picture: str  # a data URI
    sound: str | None = None
    caption: str = ""
    warning: str = ""


def data_uri(content: bytes, kind: str) -> str:
    return f"data:{kind};base64,{base64.b64encode(content).decode()}"


def preview(sample: np.ndarray, form: Format) -> Preview:
    if not isinstance(form, AudioFormat):
        return Preview(png(to_picture(sample)))
    hertz, power = _spectrogram(sample, form)
    return Preview(
        png(_coloured(power).quantize(64)),
        data_uri(form.to_wav(sample), "audio/wav"),
        f"0 to {form.sample_rate / 2000:.3g} kHz, {len(sample) / form.sample_rate:.2g} s",
        _too_high(hertz, power),
    )


def compact_preview(sample: np.ndarray, form: Format) -> dict[str, str]:
    """The fields of a Preview that are not empty, compressed with loss: a page may hold thousands."""
    if not isinstance(form, AudioFormat):
        picture = to_picture(sample)
        return {"picture": png(picture) if max(picture.size) <= _LOSSLESS else jpeg(picture)}
    hertz, power = _spectrogram(sample, form)
    fields = {"picture": jpeg(_coloured(power)), "sound": _compressed(sample, form), "warning": _too_high(hertz, power)}
    return {name: value for name, value in fields.items() if value}


def signal_preview(signal: np.ndarray, form: Format) -> dict[str, str]:
    """A waveform or a signed pixel pattern by itself, amplified. In a picture, grey stands for no change."""
    unit = np.nan_to_num(signal.astype(np.float32))
    unit /= np.abs(unit).max() or 1
    if not isinstance(form, AudioFormat):
        return {"picture": png(to_picture(np.rint(127.5 * (1 + unit)).astype(np.uint8)))}
    silence = max(0, round(_SHORTEST_SECONDS * form.sample_rate) - len(unit))
    return compact_preview(form.to_stored(np.pad(_SIGNAL_PEAK * unit, (silence // 2, silence - silence // 2))), form)


def _too_high(hertz: np.ndarray, power: np.ndarray) -> str:
    inaudible = power[hertz >= HEARING_LIMIT].sum() / (power.sum() + 1e-12)
    return f"{inaudible:.0%} of the energy is too high to hear" if inaudible >= _INAUDIBLE_SHARE else ""


def _compressed(sample: np.ndarray, form: AudioFormat) -> str:
    rate, wave = next((rate for rate in _MP3_RATES if rate >= form.sample_rate), _MP3_RATES[-1]), form.to_float(sample)
    if rate != form.sample_rate:
        from scipy.signal import resample

        wave = resample(wave, round(len(wave) * rate / form.sample_rate)).clip(-1, 1)
    try:
        soundfile.write(buffer := io.BytesIO(), wave, rate, format="MP3")
    except (soundfile.SoundFileError, ValueError):  # libsndfile may be built without MP3
        return data_uri(form.to_wav(sample), "audio/wav")
    return data_uri(buffer.getvalue(), "audio/mpeg")


def as_picture(sample: np.ndarray, form: Format) -> Image.Image:
    return _coloured(_spectrogram(sample, form)[1]) if isinstance(form, AudioFormat) else to_picture(sample)


def _coloured(power: np.ndarray) -> Image.Image:
    from matplotlib import colormaps

    # A linear axis up to the Nyquist limit and a fixed scale, so that an inaudible tone stands out.
    level = np.interp(10 * np.log10(power[::-1] + 1e-12), _DECIBELS, (0, 1))
    return Image.fromarray(colormaps["magma"](level, bytes=True)[..., :3]).resize((THUMBNAIL, len(level)))


def _spectrogram(sample: np.ndarray, form: AudioFormat) -> tuple[np.ndarray, np.ndarray]:
    from scipy.signal import spectrogram

    wave = form.to_float(sample)
    hertz, _, power = spectrogram(wave, form.sample_rate, "hann", 256, 128, detrend=False, scaling="spectrum")
    return hertz, power


def png(picture: Image.Image) -> str:
    picture.thumbnail((_LARGEST, _LARGEST))
    picture.save(buffer := io.BytesIO(), "PNG")
    return data_uri(buffer.getvalue(), "image/png")


def jpeg(picture: Image.Image) -> str:
    picture.thumbnail((_LARGEST, _LARGEST))
    picture.save(buffer := io.BytesIO(), "JPEG", quality=80, subsampling=0)
    return data_uri(buffer.getvalue(), "image/jpeg")
