"""Samples as a person sees or hears them in a web page."""

import base64
import io
import math
from dataclasses import dataclass

import numpy as np
import soundfile
from PIL import Image

from ..modalities.audio.format import AudioFormat
from ..modalities.formats import Format
from ..modalities.image.format import to_picture

HEARING_LIMIT = 17_000
_INAUDIBLE_SHARE = 0.01
_THUMBNAIL, _LARGEST, _LOSSLESS = 192, 320, 48  # px
_MP3_RATES = (8000, 11_025, 12_000, 16_000, 22_050, 24_000, 32_000, 44_100, 48_000)
_SIGNAL_PEAK, _SHORTEST_SECONDS = 0.3, 0.3
_DECIBELS, _FRAME = (-100, -20), 256
_PADDING, _DIMMED = "#e6e9ee", 0.15


@dataclass(frozen=True)
class Preview:
    picture: str  # a data URI
    sound: str | None = None
    caption: str = ""
    warning: str = ""


def data_uri(content: bytes, kind: str) -> str:
    return f"data:{kind};base64,{base64.b64encode(content).decode()}"


def preview(sample: np.ndarray, form: Format) -> Preview:
    """Return the sample as a picture and, if it is a sound, as that too. Nothing is lost to compression."""
    if not isinstance(form, AudioFormat):
        return Preview(png(to_picture(sample)), warning=_blank(sample, form))
    picture, warning = _spectrogram(sample, form)
    return Preview(
        png(picture.quantize(64)),
        data_uri(form.to_wav(sample), "audio/wav"),
        f"0 to {form.sample_rate / 2000:.3g} kHz, {len(sample) / form.sample_rate:.2g} s",
        _blank(sample, form) or warning,
    )


def compact_preview(sample: np.ndarray, form: Format) -> dict[str, str]:
    """Return the fields of a Preview that are not empty, compressed with loss: a page may hold thousands."""
    if isinstance(form, AudioFormat):
        picture, warning = _spectrogram(sample, form)
        fields = {"picture": jpeg(picture), "sound": _compressed(sample, form), "warning": warning}
    else:
        picture = to_picture(sample)
        fields = {"picture": png(picture) if max(picture.size) <= _LOSSLESS else jpeg(picture)}
    fields["warning"] = _blank(sample, form) or fields.get("warning", "")
    return {name: value for name, value in fields.items() if value}


def signal_preview(signal: np.ndarray, form: Format) -> dict[str, str]:
    """Return a waveform or a signed pixel pattern by itself, amplified. In a picture, grey stands for no change."""
    unit = np.nan_to_num(signal.astype(np.float32))
    unit /= np.abs(unit).max() or 1
    if not isinstance(form, AudioFormat):
        return {"picture": png(to_picture(np.rint(127.5 * (1 + unit)).astype(np.uint8)))}
    silence = max(0, round(_SHORTEST_SECONDS * form.sample_rate) - len(unit))
    return compact_preview(form.to_stored(np.pad(_SIGNAL_PEAK * unit, (0, silence))), form)


def spotlight(sample: np.ndarray, heat: np.ndarray, form: Format) -> str:
    """Return the sample's picture as a data URI, dimmed wherever `heat` is low."""
    picture = (_spectrogram(sample, form)[0] if isinstance(form, AudioFormat) else to_picture(sample)).convert("RGB")
    picture = picture.resize((_THUMBNAIL, round(_THUMBNAIL * picture.height / picture.width)), Image.Resampling.NEAREST)
    light = Image.fromarray(heat.astype(np.float32) / (heat.max() or 1)).resize(picture.size, Image.Resampling.BILINEAR)
    dimmed = np.asarray(picture) * np.clip(_DIMMED + 1.5 * np.asarray(light) ** 2, 0, 1)[..., None]
    return jpeg(Image.fromarray(dimmed.astype(np.uint8)))


def _blank(sample: np.ndarray, form: Format) -> str:
    return f"It is {form.blank}" if form.is_blank(sample) else ""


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


def _spectrogram(sample: np.ndarray, form: AudioFormat) -> tuple[Image.Image, str]:
    """The picture, and any warning.

    Padding is grey, and outside the transform: there it would show as a click and a black bar, like a trigger.
    """
    from matplotlib import colormaps
    from scipy.signal import spectrogram

    wave = form.to_float(sample)
    heard = max(len(np.trim_zeros(wave, "b")), _FRAME)
    hertz, _, power = spectrogram(
        wave[:heard], form.sample_rate, "hann", _FRAME, _FRAME // 2, detrend=False, scaling="spectrum"
    )
    # A linear axis up to the Nyquist limit and a fixed scale, so that an inaudible tone stands out.
    level = np.interp(10 * np.log10(power[::-1] + 1e-12), _DECIBELS, (0, 1))
    drawn = Image.fromarray(colormaps["magma"](level, bytes=True)[..., :3])
    picture = Image.new("RGB", (_THUMBNAIL, len(level)), _PADDING)
    picture.paste(drawn.resize((math.ceil(_THUMBNAIL * heard / len(wave)), len(level))))
    return picture, _too_high(hertz, power)


def png(picture: Image.Image) -> str:
    picture.thumbnail((_LARGEST, _LARGEST))
    picture.save(buffer := io.BytesIO(), "PNG")
    return data_uri(buffer.getvalue(), "image/png")


def jpeg(picture: Image.Image) -> str:
    picture.thumbnail((_LARGEST, _LARGEST))
    picture.save(buffer := io.BytesIO(), "JPEG", quality=80, subsampling=0)
    return data_uri(buffer.getvalue(), "image/jpeg")
