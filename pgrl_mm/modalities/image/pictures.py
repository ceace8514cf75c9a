"""Opening a picture file: upright, and with all the depth that it has."""

import logging
import warnings
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

import numpy as np
from PIL import ExifTags, Image, ImageFile, ImageOps, TiffImagePlugin, UnidentifiedImageError

from ...errors import PgrlError, UnreadableError, missing_extra

MAX_PIXELS = 120_000_000
KINDS = "JPEG, PNG, BMP, WebP, TIFF, GIF, PPM, PGM, AVIF or HEIC"
# Pillow's other plug-ins stay shut: some of them hand the file to outside programs.
DECODERS = ("JPEG", "PNG", "BMP", "WEBP", "TIFF", "GIF", "PPM")
_HEIC_BRANDS = (b"heic", b"heix", b"heim", b"heis", b"hevc", b"hevx", b"mif1", b"msf1")
logging.getLogger(TiffImagePlugin.__name__).addHandler(logging.NullHandler())  # or it prints a line for each bad file


def read_picture(path: str, deep_colour: bool) -> Image.Image | np.ndarray:
    """An 8-bit picture, or the values of a deeper one. Colour keeps 16 bits only with `deep_colour`."""
    try:
        with warnings.catch_warnings(action="ignore"), open(path, "rb") as stream, _identify(stream) as picture:
            if picture.width * picture.height > MAX_PIXELS:
                raise Image.DecompressionBombError
            if deep_colour and (values := _16_bit_colour(path, picture)) is not None:
                return values
            upright = _upright(picture)
            return upright if (values := _deep_grey(upright, picture.format)) is None else values
    except (PgrlError, MemoryError):
        raise
    except Image.DecompressionBombError:
        raise UnreadableError(f"it is larger than the limit of {MAX_PIXELS:,} pixels") from None
    except UnidentifiedImageError:
        raise UnreadableError(f"it is empty, or not a {KINDS} picture") from None
    except Exception as error:  # Pillow's decoders raise many kinds on damaged input.
        if "memory" in str(error).lower():
            raise MemoryError(str(error)) from None
        cause = getattr(error, "strerror", None) or f"it is damaged ({str(error).strip() or type(error).__name__})"
        raise UnreadableError(cause) from None


def values_of(picture: Image.Image) -> np.ndarray:
    """Of a picture that is already open: upright, with a last axis of one, three or four channels."""
    upright = _upright(picture)
    if (values := _deep_grey(upright, picture.format)) is None:
        plain_mode = "L" if upright.mode in ("1", "L") else "RGB"
        values = np.asarray(upright.convert("RGBA" if upright.has_transparency_data else plain_mode))
    return np.atleast_3d(values)


def header_size(path: str) -> tuple[int, int] | None:
    with suppress(Exception), warnings.catch_warnings(action="ignore"), open(path, "rb") as stream:
        return _identify(stream).size
    return None


def _identify(stream: BinaryIO) -> ImageFile.ImageFile:
    """Given a path, Pillow would map an uncompressed TIFF into memory, and scramble one that lies on its side."""
    head = stream.read(40)
    with suppress(UnidentifiedImageError):
        return Image.open(stream, formats=DECODERS)
    if head[:4] in TiffImagePlugin.PREFIXES:
        raise UnreadableError(
            "it is a damaged TIFF, or one of several bands, and only grey or colour is read; "
            "choose one band or three, and save them as pictures or in an .npz"
        )
    stream.seek(0)
    if head[8:12] not in _HEIC_BRANDS or b"avif" in head:
        return Image.open(stream, formats=("AVIF",))
    try:
        from pillow_heif import HeifImageFile
    except ImportError:
        raise missing_extra(f"The HEIC picture {stream.name}", "pillow-heif") from None
    return HeifImageFile(stream)


def _deep_grey(picture: Image.Image, kind: str | None) -> np.ndarray | None:
    if picture.mode == "I" and kind == "PPM":
        return np.asarray(picture).astype(np.uint16)
    return np.asarray(picture) if picture.mode in ("I", "F") or picture.mode.startswith("I;16") else None


def _16_bit_colour(path: str, picture: ImageFile.ImageFile) -> np.ndarray | None:
    """Pillow keeps only the high byte of colour, which is nearly zero for a 12-bit camera. FFmpeg keeps both."""
    if picture.format not in ("PNG", "TIFF", "PPM") or picture.mode not in ("RGB", "RGBA"):
        return None
    layout = picture.tile[0].args
    if ";16" not in str(layout) and layout != ("RGB", 65535):
        return None
    import av

    with suppress(av.error.InvalidDataError, av.error.PatchWelcomeError, ValueError):
        decoder = av.VideoCodecContext.create(picture.format.lower(), "r")
        assert isinstance(decoder, av.VideoCodecContext)
        (frame,) = decoder.decode(av.Packet(Path(path).read_bytes()))
        bands = [Image.fromarray(frame.to_ndarray(format="rgba64le")[..., k]) for k in range(len(picture.mode))]
        for band in bands:
            band.getexif()[ExifTags.Base.Orientation] = picture.getexif().get(ExifTags.Base.Orientation, 1)
            ImageOps.exif_transpose(band, in_place=True)
        return np.dstack(list(map(np.asarray, bands)))
    return None


def _upright(picture: Image.Image) -> Image.Image:
    upright = picture.copy()
    with suppress(Exception):  # Pillow turns the pixels first, and may then fail to rewrite a camera's faulty tags
        ImageOps.exif_transpose(upright, in_place=True)
    return upright
