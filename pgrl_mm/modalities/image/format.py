"""Decoding pictures of any common kind into pixels of one size."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
from PIL import Image

from ...errors import UnreadableError
from ...options import Count, Positive
from ...settings import Settings
from ..formats import Content, Format, Raster
from ..likeness import Likeness
from . import depth
from .pictures import KINDS, header_size, read_picture

LARGEST_DEFAULT_SIDE = 64
_CALIBRATION_PICTURES, _CALIBRATION_VALUES = 4096, 500_000_000
_NEARLY_BLACK, _NEARLY_WHITE, _FLAT = 16, 240, 3


class ImageFormat(Format):
    modality = "image"
    extensions = frozenset(
        {".jpg", ".jpeg", ".jpe", ".jfif", ".png", ".bmp", ".webp", ".tif", ".tiff", ".gif"}
        | {".ppm", ".pgm", ".pbm", ".pnm", ".avif", ".heic", ".heif", ".hif"}
    )
    kinds = KINDS
    blank = "blank or nearly black"
    lossless_extension = ".png"
    dtype = np.uint8
    unit = 1.0
    holds_gil = True

    height: Count
    width: Count
    channels: Literal[1, 3]
    flip: bool = True  # a mirrored picture keeps its label
    # The values that become 255 in deep integer and in floating-point pictures. None judges each picture alone.
    integer_white: Positive | None = None
    float_white: Positive | None = None

    @classmethod
    def infer(cls, contents: Sequence[Content], settings: Settings) -> Self:
        sizes, colour, causes = [], False, []
        integer_peaks: list[float] = []
        float_peaks: list[float] = []
        for content in contents:
            try:
                opened = _open(content, deep_colour=True)
            except UnreadableError as error:
                causes.append(error)
                continue
            if isinstance(opened, Image.Image):
                opened = np.asarray(_flatten(opened, []))
            else:
                (float_peaks if opened.dtype.kind == "f" else integer_peaks).append(depth.usual_peak(opened))
            sizes.append(opened.shape[1::-1])
            colour = colour or (opened.ndim == 3 and bool((opened[..., :3] != opened[..., :1]).any()))
        if not sizes:
            raise causes[0]
        if settings.image_size:
            width = height = settings.image_size
        elif len(set(sizes)) == 1 and max(sizes[0]) <= LARGEST_DEFAULT_SIDE:
            width, height = sizes[0]
        else:
            width = height = min(int(np.median(np.min(sizes, axis=1))), LARGEST_DEFAULT_SIDE)
        channels = settings.channels or (3 if colour else 1)
        return cls(
            height=height,
            width=width,
            channels=channels,
            flip=settings.flip is not False,
            integer_white=depth.integer_white(max(integer_peaks)) if integer_peaks else None,
            float_white=depth.common_float_white(float_peaks),
        )

    def calibrated(self, contents: Sequence[Content]) -> Self:
        """A few bright pictures may be all that shows how deep a dark data set is."""
        if self.integer_white in (None, depth.FULL_16_BIT):
            return self
        peak, read = float(self.integer_white or 0), 0
        for row in np.random.default_rng(0).permutation(len(contents))[:_CALIBRATION_PICTURES]:
            with suppress(UnreadableError):
                opened = _open(contents[row], deep_colour=True)
                if isinstance(opened, np.ndarray) and opened.dtype.kind != "f":
                    peak = max(peak, depth.usual_peak(opened))
                read += int(np.prod(opened.size))
            if read > _CALIBRATION_VALUES:
                break
        return self.model_copy(update={"integer_white": depth.integer_white(peak)})

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.height, self.width, self.channels)

    def describe(self) -> str:
        whites = " and ".join(f"{white:,g}" for white in (self.integer_white, self.float_white) if white)
        scale = f", with {whites} as white" if whites else ""
        return f"{self.width}×{self.height} {'colour' if self.channels == 3 else 'greyscale'} images{scale}"

    def likeness(self) -> Likeness:
        from .likeness import PictureLikeness  # SciPy is slow to import, and predicting needs none of it

        return PictureLikeness()

    def is_blank(self, sample: np.ndarray) -> bool:
        return bool(sample.max() < _NEARLY_BLACK or np.ptp(sample) < _FLAT)

    def decode(self, content: Content) -> tuple[np.ndarray, list[str]]:
        changes: list[str] = []
        picture = _open(content, deep_colour=self.integer_white not in (None, depth.FULL_16_BIT))
        if isinstance(picture, np.ndarray):
            picture = to_picture(self._to_8_bit(picture, content, changes))
        picture = _flatten(picture, changes)
        if self.channels == 1 and picture.mode != "L":
            changes.append("made greyscale")
            picture = picture.convert("L")
        if picture.size != (self.width, self.height):
            changes.append("resized")
            picture = picture.resize((self.width, self.height), Image.Resampling.BILINEAR)
        pixels = np.asarray(picture.convert("RGB") if self.channels == 3 else picture)
        return pixels.reshape(self.shape), changes

    def preparation(self) -> dict[str, dict[str, Any]]:
        return {
            "upright": {"how": "Take the first frame, and turn it as its EXIF orientation says."},
            "depth": {
                "how": "If pixels are deeper than 8 bits, multiply them by 255 / white, round, and clip to 0 to 255. "
                "Where white is null, it is 65535 for 16-bit pixels, 1 for floats up to 1.001, and else 255.",
                "integer_white": self.integer_white,
                "float_white": self.float_white,
            },
            "transparency": {
                "how": "Lay the picture on white. If its opacity varies, and on white no value would be below "
                "nearly_white, lay it on black instead.",
                "nearly_white": _NEARLY_WHITE,
            },
            "colour": {
                "how": "Convert to this mode of Pillow's, ignoring any colour profile. L is ITU-R 601 luma.",
                "mode": "RGB" if self.channels == 3 else "L",
            },
            "resize": {
                "how": "Squeeze the whole picture to this size with Pillow's bilinear filter, which antialiases. "
                "Pass the 8-bit values as floats.",
                "width": self.width,
                "height": self.height,
            },
        }

    def _to_8_bit(self, values: np.ndarray, content: Content, changes: list[str]) -> np.ndarray:
        floating, wide = values.dtype.kind == "f", values.dtype.itemsize > 2
        white = self.float_white if floating else self.integer_white
        if isinstance(content, Raster):
            peak = content.peak
            # A whole array shows for itself whether it runs to 1 or to 255.
            if white and floating and (white == 1) != (peak <= depth.UNIT_LIMIT):
                white = depth.float_white(peak)
            elif wide and not floating and peak <= 255:
                white = None
        else:
            peak = float(values.max()) if floating or wide else depth.FULL_16_BIT
        if white is None:
            return depth.scaled_alone(values, peak)
        if values.shape[2:] != (4,):
            return depth.scaled(values, white, changes)
        # Opacity may use the full depth even where colour does not.
        opacity = values[..., 3:]
        opaque = depth.FULL_16_BIT if not floating and opacity.max() > white else white
        return np.dstack([depth.scaled(values[..., :3], white, changes), depth.scaled(opacity, opaque, [])])

    def write(self, sample: np.ndarray, path: Path) -> None:
        to_picture(sample).save(path, "PNG")


def to_picture(pixels: np.ndarray) -> Image.Image:
    return Image.fromarray(np.ascontiguousarray(pixels[..., 0] if pixels.shape[2:] == (1,) else pixels))


def shorter_side(content: Content) -> int | None:
    """Without decoding. None if the picture cannot be opened, which the loader reports."""
    if isinstance(content, str):
        return min(header_size(content) or (), default=None)
    return min(np.asarray(content.values if isinstance(content, Raster) else content).shape[:2])


def _open(content: Content, deep_colour: bool) -> Image.Image | np.ndarray:
    """An upright 8-bit picture, or the finite values of a deeper one."""
    if isinstance(content, str):
        opened = read_picture(content, deep_colour)
    else:
        opened = np.asarray(content.values if isinstance(content, Raster) else content)
    if isinstance(opened, Image.Image):
        return opened
    if opened.dtype == np.uint8:
        return to_picture(opened)
    if not np.isfinite(opened).all():
        raise UnreadableError("it holds values that are not finite")
    return opened


def _flatten(picture: Image.Image, changes: list[str]) -> Image.Image:
    """An opaque picture in mode L or RGB."""
    plain_mode = "L" if picture.mode in ("1", "L", "LA") else "RGB"
    if picture.has_transparency_data:
        picture = picture.convert("RGBA")
        opacity = np.asarray(picture.getchannel("A"))
        if opacity.min() != 255:
            # A white icon's shape is in its opacity alone.
            vanishes = np.ptp(opacity) > 0 and np.asarray(_laid_on("white", picture)).min() >= _NEARLY_WHITE
            background = "black" if vanishes else "white"
            changes.append(f"laid on {background}")
            picture = _laid_on(background, picture)
    return picture.convert(plain_mode)


def _laid_on(background: str, picture: Image.Image) -> Image.Image:
    return Image.alpha_composite(Image.new("RGBA", picture.size, background), picture)
