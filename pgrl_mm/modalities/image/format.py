"""Decoding pictures of any common kind into pixels of one size."""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Literal, Self

import numpy as np
from PIL import Image, ImageOps, UnidentifiedImageError

from ...errors import UnreadableError
from ...options import Count
from ...settings import Settings
from ..formats import Content, Format

MAX_PIXELS = 120_000_000
LARGEST_DEFAULT_SIDE = 64
# Pillow's other plug-ins stay shut: some of them hand the file to outside programs.
_DECODERS = ("JPEG", "PNG", "BMP", "WEBP", "TIFF", "GIF")


class ImageFormat(Format):
    modality = "image"
    extensions = frozenset({".jpg", ".jpeg", ".jfif", ".png", ".bmp", ".webp", ".tif", ".tiff", ".gif"})
    lossless_extension = ".png"
    dtype = np.uint8
    unit = 1.0
    holds_gil = True

    height: Count
    width: Count
    channels: Literal[1, 3]
    flip: bool = True  # a mirrored picture keeps its label

    @classmethod
    def infer(cls, contents: Sequence[Content], settings: Settings) -> Self:
        sizes, colour = [], False
        for content in contents:
            with suppress(UnreadableError):
                picture = _open(content, [])
                sizes.append(picture.size)
                colour = colour or (picture.mode == "RGB" and bool(np.ptp(np.asarray(picture), axis=2).any()))
        if not sizes:
            raise UnreadableError("None of the pictures that were tried can be read.")
        if settings.image_size:
            width = height = settings.image_size
        elif len(set(sizes)) == 1 and max(sizes[0]) <= LARGEST_DEFAULT_SIDE:
            width, height = sizes[0]
        else:
            width = height = min(int(np.median(np.min(sizes, axis=1))), LARGEST_DEFAULT_SIDE)
        channels = settings.channels or (3 if colour else 1)
        return cls(height=height, width=width, channels=channels, flip=settings.flip is not False)

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.height, self.width, self.channels)

    def describe(self) -> str:
        return f"{self.width}×{self.height} {'colour' if self.channels == 3 else 'greyscale'} images"

    def decode(self, content: Content) -> tuple[np.ndarray, list[str]]:
        changes: list[str] = []
        picture = _open(content, changes)
        if self.channels == 1 and picture.mode != "L":
            changes.append("made greyscale")
            picture = picture.convert("L")
        if picture.size != (self.width, self.height):
            changes.append("resized")
            picture = picture.resize((self.width, self.height), Image.Resampling.BILINEAR)
        pixels = np.asarray(picture.convert("RGB") if self.channels == 3 else picture)
        return pixels.reshape(self.shape), changes

    def write(self, sample: np.ndarray, path: Path) -> None:
        to_picture(sample).save(path, "PNG")


def to_picture(pixels: np.ndarray) -> Image.Image:
    return Image.fromarray(np.ascontiguousarray(pixels[..., 0] if pixels.shape[-1] == 1 else pixels))


def to_8_bit(values: np.ndarray) -> np.ndarray:
    """Read 16-bit integers, floats from 0 to 1, or any numbers from 0 to 255 as pixels."""
    if values.dtype == np.uint8:
        return values
    if not np.isfinite(values).all():
        raise UnreadableError("it holds values that are not finite")
    low, high = float(values.min()), float(values.max())
    if values.dtype.kind == "u" and values.dtype.itemsize == 2 and high > 255:
        scale = 1 / 257
    elif values.dtype.kind in "fb" and high <= 1.001:
        scale = 255.0
    else:
        scale = 1.0
    if low * scale < -0.5 or high * scale > 255.5:
        raise UnreadableError(f"its values run from {low:g} to {high:g}, but pixels run from 0 to 1 or 0 to 255")
    return np.rint(values * np.float32(scale)).clip(0, 255).astype(np.uint8)


def _open(content: Content, changes: list[str]) -> Image.Image:
    """An upright, opaque, 8-bit picture in mode L or RGB."""
    if isinstance(content, np.ndarray):
        return _flatten(to_picture(to_8_bit(content)), changes)
    try:
        with warnings.catch_warnings(action="ignore"), Image.open(str(content), formats=_DECODERS) as picture:
            if picture.width * picture.height > MAX_PIXELS:
                raise Image.DecompressionBombError
            picture.load()
            return _flatten(ImageOps.exif_transpose(picture), changes)
    except UnreadableError:
        raise
    except Image.DecompressionBombError:
        raise UnreadableError(f"it is larger than the limit of {MAX_PIXELS:,} pixels") from None
    except UnidentifiedImageError:
        raise UnreadableError("it is empty, or not a JPEG, PNG, BMP, WebP, TIFF or GIF picture") from None
    except Exception as error:  # Pillow's decoders raise many kinds on damaged input.
        raise UnreadableError(getattr(error, "strerror", None) or f"it is damaged ({error})") from None


def _flatten(picture: Image.Image, changes: list[str]) -> Image.Image:
    if picture.mode.startswith("I;16"):
        return Image.fromarray(np.rint(np.asarray(picture) / 257).astype(np.uint8))
    if picture.mode in ("I", "F"):
        return Image.fromarray(to_8_bit(np.asarray(picture)))
    plain_mode = "L" if picture.mode in ("1", "L", "LA") else "RGB"
    if picture.has_transparency_data:
        picture = picture.convert("RGBA")
        if picture.getchannel("A").getextrema()[0] != 255:
            changes.append("laid on white")
            picture = Image.alpha_composite(Image.new("RGBA", picture.size, "white"), picture)
    return picture.convert(plain_mode)
