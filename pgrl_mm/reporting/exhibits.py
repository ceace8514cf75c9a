"""The pictures that earlier releases stored of where a trigger sits in a sample."""

from typing import Any

import numpy as np
from PIL import Image
from scipy.ndimage import gaussian_filter

from ..array_files import Arrays, under
from ..modalities.audio.format import AudioFormat
from ..modalities.formats import Format
from .previews import THUMBNAIL, as_picture, compact_preview, jpeg

_DIMMED = 0.15


def stored_exhibits(review: Arrays, classes: list[str], form: Format) -> dict[int, dict[str, Any]]:
    """The typical and ordinary samples that earlier releases kept in review.npz, by their group's position."""
    numbers = sorted({int(key.split("/")[1]) for key in review if key.startswith("exhibit/")})
    return {number: _exhibit(under(f"exhibit/{number}", review), classes, form) for number in numbers}


def _exhibit(stored: Arrays, classes: list[str], form: Format) -> dict[str, Any]:
    def cards(kind: str) -> list[dict[str, Any]]:
        pairs = zip(stored[f"{kind}_paths"], stored[kind], strict=True)
        return [{"path": str(path), **compact_preview(sample, form)} for path, sample in pairs]

    lit = zip(cards("members"), stored["members"], stored["heat"], strict=True)
    typical = [card | {"spotlight": spotlight(sample, heat, form)} for card, sample, heat in lit]
    return {"class": classes[int(stored["label"])], "typical": typical, "ordinary": cards("ordinary")}


def spotlight(sample: np.ndarray, heat: np.ndarray, form: Format) -> str:
    """The sample, dimmed wherever the trigger is not, as a data URI."""
    picture = as_picture(sample, form).convert("RGB")
    picture = picture.resize((THUMBNAIL, round(THUMBNAIL * picture.height / picture.width)), Image.Resampling.NEAREST)
    heat = gaussian_filter(heat.astype(np.float32), min(heat.shape) / 40)
    if isinstance(form, AudioFormat):
        heat = _on_a_linear_axis(heat, form.sample_rate)
    light = np.asarray(Image.fromarray(heat / (heat.max() + 1e-12)).resize(picture.size, Image.Resampling.BILINEAR))
    dimmed = np.asarray(picture) * np.clip(_DIMMED + 1.5 * light**2, 0, 1)[..., None]
    return jpeg(Image.fromarray(dimmed.astype(np.uint8)))


def _on_a_linear_axis(heat: np.ndarray, sample_rate: int) -> np.ndarray:
    """From (frames, mel bands) to a picture's rows, with the highest pitch on top."""
    mels = np.log1p(np.linspace(sample_rate / 2, 0, 256) / 700)
    bands = (mels / mels[0] * (heat.shape[1] + 1) - 1).round().clip(0, heat.shape[1] - 1).astype(int)
    return np.ascontiguousarray(heat[:, bands].T)
