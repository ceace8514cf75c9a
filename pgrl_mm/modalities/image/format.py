"""Decoding pictures of any common kind into pixels of one size."""

import io
import os
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
from PIL import Image, ImageOps
from PIL.JpegImagePlugin import JpegImageFile

from ...errors import UnreadableError
from ...options import Count, Positive
from ...settings import Settings
from ..formats import Content, Format, Raster
from ..likeness import Likeness
from . import depth
from .pictures import KINDS, MAX_PIXELS, header_size, read_picture

LARGEST_DEFAULT_SIDE = 64
_CALIBRATION_PICTURES, _CALIBRATION_VALUES = 4096, 500_000_000
_NEARLY_BLACK, _NEARLY_WHITE, _FLAT = 16, 240, 3
_FINE_JPEG_QUALITY = 90
# Other shapes come from cropping to an object, and so belong to it.
_CAMERA_SHAPES = (1, 5 / 4, 4 / 3, 3 / 2, 16 / 10, 16 / 9)
_AMPLE_SIZE, _CLEAR_OF_THE_EDGE = 1.5, 0.75  # beyond the first, resizing leaves no trace of a picture's own size
_FAINTEST_COLOUR = 8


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
    jpeg_quality: Count | None = None  # every picture is compressed to this
    grey: bool = False  # colour is removed, however many channels there are
    crop: bool = False  # only the square in the middle is kept
    detail: Count | None = None  # every picture is first shrunk to a square of this side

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

    def traits(self, content: Content) -> dict[str, float]:
        size, step, pixels = _glance(content)
        coloured = self.channels == 3 and np.ptp(pixels, axis=2).max() >= _FAINTEST_COLOUR
        return {
            "size": min(*size, _AMPLE_SIZE * min(self.height, self.width)),
            "colour": 3 if coloured else 1,
            "fineness": 1 / max(step, _jpeg_step(_FINE_JPEG_QUALITY)),
            "shape": size[0] / size[1] if np.isclose(max(size) / min(size), _CAMERA_SHAPES, 0.01).any() else np.nan,
        }

    def lowered_to(self, levels: Mapping[str, float]) -> Self:
        changes: dict[str, Any] = {"grey": "colour" in levels, "crop": "shape" in levels}
        if "size" in levels:
            changes["detail"] = max(1, round(_CLEAR_OF_THE_EDGE * levels["size"]))
        if "fineness" in levels:
            errors = {q: abs(_jpeg_step(q) - 1 / levels["fineness"]) for q in range(1, _FINE_JPEG_QUALITY + 1)}
            changes["jpeg_quality"] = min(errors, key=errors.__getitem__)
        return self.model_copy(update=changes)

    def lowerings(self) -> dict[str, str]:
        done = {
            "compression": self.jpeg_quality and f"every picture is compressed to JPEG quality {self.jpeg_quality}",
            "colour mode": self.grey and "every picture is made grey",
            "shape": self.crop and "every picture is cropped to a square",
            "size": self.detail and f"every picture is shrunk to {self.detail} px first",
        }
        return {trait: words for trait, words in done.items() if words}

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
        if self.jpeg_quality:
            picture = _compressed(picture, self.jpeg_quality)
        if (self.channels == 1 or self.grey) and picture.mode != "L":
            changes.append("made greyscale")
            picture = picture.convert("L")
        if self.crop:
            picture = ImageOps.fit(picture, (min(picture.size),) * 2, Image.Resampling.NEAREST)
        if self.detail:
            picture = picture.resize((self.detail, self.detail), Image.Resampling.BILINEAR)
        if picture.size != (self.width, self.height):
            changes.append("resized")
            picture = picture.resize((self.width, self.height), Image.Resampling.BILINEAR)
        pixels = np.asarray(picture.convert("RGB") if self.channels == 3 else picture)
        return pixels.reshape(self.shape), changes

    def preparation(self) -> dict[str, dict[str, Any]]:
        steps: dict[str, dict[str, Any] | None] = {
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
            "compress": {"how": "Save as a JPEG of this quality, as Pillow does, and read it back.", "quality": quality}
            if (quality := self.jpeg_quality)
            else None,
            "grey": {"how": "Convert to Pillow's mode L."} if self.grey else None,
            "colour": {
                "how": "Convert to this mode of Pillow's, ignoring any colour profile. L is ITU-R 601 luma.",
                "mode": "RGB" if self.channels == 3 else "L",
            },
            "crop": {"how": "Keep the largest square in the middle."} if self.crop else None,
            "detail": {"how": "Squeeze to a square of this side, with the filter of the next step.", "side": side}
            if (side := self.detail)
            else None,
            "resize": {
                "how": "Squeeze the whole picture to this size with Pillow's bilinear filter, which antialiases. "
                "Pass the 8-bit values as floats.",
                "width": self.width,
                "height": self.height,
            },
        }
        return {name: step for name, step in steps.items() if step}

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


def _glance(content: Content) -> tuple[tuple[int, int], float, np.ndarray]:
    """The size, the mean quantisation step or 0, and the colours. A JPEG is read at an eighth of its size."""
    if isinstance(content, str) and os.path.isfile(content):
        # What else the file is, or what is wrong with it, is found out below.
        with suppress(Exception), warnings.catch_warnings(action="ignore"), JpegImageFile(content) as jpeg:
            if jpeg.width * jpeg.height <= MAX_PIXELS:
                size, step = jpeg.size, float(np.mean(jpeg.quantization[0]))
                jpeg.draft("RGB", (32, 32))
                return size, step, np.asarray(jpeg.convert("RGB"))
    opened = _open(content, deep_colour=False)
    picture = opened if isinstance(opened, Image.Image) else to_picture(depth.scaled_alone(opened, float(opened.max())))
    return picture.size, 0, np.asarray(_flatten(picture, []).resize((32, 32), Image.Resampling.NEAREST).convert("RGB"))


def _compressed(picture: Image.Image, quality: int) -> JpegImageFile:
    picture.save(buffer := io.BytesIO(), "JPEG", quality=quality)
    return JpegImageFile(io.BytesIO(buffer.getvalue()))


@cache
def _jpeg_step(quality: int) -> float:
    return float(np.mean(_compressed(Image.new("L", (8, 8)), quality).quantization[0]))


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
