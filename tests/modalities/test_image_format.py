import struct
import sys
import zlib
from pathlib import Path
from unittest.mock import Mock

import av
import numpy as np
import pillow_heif
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image, ImageOps, TiffImagePlugin

from pgrl_mm.data import decoding
from pgrl_mm.data.loading import infer_format
from pgrl_mm.data.sources.lookup import open_source
from pgrl_mm.errors import PgrlError, UnreadableError
from pgrl_mm.modalities.image.format import ImageFormat, shorter_side
from pgrl_mm.modalities.lookup import format_from_json, format_to_json
from pgrl_mm.settings import Settings

FORM = ImageFormat(height=16, width=16, channels=3)
RAMP = np.add.outer(np.arange(16) * 12, np.arange(16) * 4).astype(np.uint8)
PIXELS = np.stack([RAMP, RAMP.T, RAMP[::-1]], axis=-1)


def decoded(picture, name, **options):
    picture.save(name, **options)
    return FORM.decode(name)[0].astype(int)


@pytest.mark.parametrize(
    ("name", "mode", "options", "tolerance"),
    [
        ("a.png", "RGB", {}, 0),
        ("a.png", "RGBA", {}, 0),
        ("a.bmp", "RGB", {}, 0),
        ("a.webp", "RGB", {"lossless": True}, 0),
        ("a.tiff", "CMYK", {}, 0),
        ("a.gif", "RGB", {}, 0),
        ("a.jpg", "RGB", {"quality": 100, "subsampling": 0}, 4),
        ("a.jpg", "CMYK", {"quality": 100}, 4),
    ],
)
def test_every_kind_of_file_gives_the_same_pixels(name, mode, options, tolerance):
    assert np.abs(decoded(Image.fromarray(PIXELS).convert(mode), name, **options) - PIXELS).max() <= tolerance


@pytest.mark.parametrize("name", ["a.png", "a.tiff"])
def test_16_bit_is_scaled_not_clipped(name):
    assert (decoded(Image.fromarray(RAMP.astype(np.uint16) * 257), name) == RAMP[..., None]).all()


def test_exif_rotation_is_applied():
    exif = Image.Exif()
    exif[0x0112] = 6
    assert (decoded(Image.fromarray(np.rot90(PIXELS).copy()), "a.png", exif=exif) == PIXELS).all()


def test_what_is_hidden_under_transparency_is_not_read():
    assert (decoded(Image.fromarray(np.dstack([PIXELS, 0 * RAMP])), "a.png") == 255).all()


@pytest.mark.parametrize(("colour", "mode"), [(255, "RGBA"), (250, "LA"), (0, "RGBA")])
def test_a_shape_that_is_only_in_the_opacity_survives(colour, mode):
    shape = RAMP > 100
    icon = Image.fromarray(np.dstack([np.full_like(PIXELS, colour), 255 * shape.astype(np.uint8)])).convert(mode)
    assert np.array_equal(decoded(icon, "a.png")[..., 0], np.where(shape, colour, 0 if colour else 255))


@pytest.mark.parametrize("mode", ["L", "P", "RGBA", "CMYK", "I;16"])
@pytest.mark.parametrize(("orientation", "turns"), [(6, 1), (8, 3)])
def test_an_uncompressed_tiff_on_its_side_is_set_upright(mode, orientation, turns):
    stored = Image.fromarray(np.rot90(RAMP[:10], turns).copy()).convert(mode)
    stored.save("a.tiff", tiffinfo={0x0112: orientation})
    assert np.array_equal(ImageFormat.infer(["a.tiff"], Settings()).decode("a.tiff")[0][..., 0], RAMP[:10])


def test_a_huge_picture_is_refused_from_its_header(tmp_path):
    Image.fromarray(PIXELS).save("a.png")
    content = bytearray((tmp_path / "a.png").read_bytes())
    content[16:24] = struct.pack(">II", 12_000, 12_000)
    content[29:33] = struct.pack(">I", zlib.crc32(content[12:29]))
    (tmp_path / "a.png").write_bytes(content)
    with pytest.raises(UnreadableError, match="limit of 120,000,000 pixels"):
        FORM.decode("a.png")


def test_mixed_sizes_take_the_median_side_and_grey_stays_grey():
    pictures = [np.zeros((side, side + 5, 3), np.uint8) for side in (20, 30, 200)]
    assert ImageFormat.infer(pictures, Settings()).shape == (30, 30, 1)


@given(kind=st.sampled_from(["png", "jpg", "gif", "tiff", "webp", "bmp"]), kept=st.floats(0, 0.5))
def test_a_truncated_file_is_unreadable(tmp_path_factory, kind, kept):
    path = tmp_path_factory.mktemp("cut") / f"a.{kind}"
    Image.fromarray(PIXELS).save(path)
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(UnreadableError):
        FORM.decode(str(path))


@pytest.mark.parametrize(("name", "tolerance"), [("a.ppm", 0), ("a.avif", 6), ("a.heic", 6)])
def test_netpbm_and_phone_pictures(name, tolerance):
    picture = pillow_heif.from_pillow(Image.fromarray(PIXELS)) if name == "a.heic" else Image.fromarray(PIXELS)
    picture.save(name, quality=100, chroma=444, subsampling="4:4:4")
    assert np.abs(FORM.decode(name)[0].astype(int) - PIXELS).max() <= tolerance
    assert (shorter_side(name), shorter_side("missing.png")) == (16, None)


def test_the_heic_extra_is_named(monkeypatch):
    pillow_heif.from_pillow(Image.fromarray(PIXELS)).save("a.heic")
    monkeypatch.setitem(sys.modules, "pillow_heif", None)
    with pytest.raises(PgrlError, match=r"a.heic needs .* pip install pillow-heif$"):
        ImageFormat.infer(["a.heic"], Settings())


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("name", ["a.jpg", "a.tiff"])
def test_every_orientation_is_undone_despite_a_mistyped_tag(name, orientation):
    # The resolution should be a fraction, and is text.
    tags = struct.pack("<HHIHH", 0x0112, 3, 1, orientation, 0) + struct.pack("<HHI4s", 0x011A, 2, 3, b"72")
    mistyped = b"Exif\0\0II*\0" + struct.pack("<IH", 8, 2) + tags + bytes(4)
    exif = Image.Exif()
    exif[0x0112] = orientation
    picture = Image.fromarray(PIXELS[:12])
    picture.save(f"good-{name}", exif=exif)
    picture.save(name, exif=mistyped if name == "a.jpg" else exif)
    upright = np.asarray(ImageOps.exif_transpose(Image.open(f"good-{name}")))
    assert np.array_equal(ImageFormat.infer([name], Settings()).decode(name)[0], upright)


def saved(values, name):
    if values.ndim == 2:
        Image.fromarray(values).save(name)
        return name
    encoder = av.CodecContext.create(name.rpartition(".")[2], "w")
    encoder.height, encoder.width, encoder.pix_fmt = 16, 16, "rgb48le" if name.endswith("tiff") else "rgb48be"
    packets = encoder.encode(av.VideoFrame.from_ndarray(values, format=encoder.pix_fmt)) + encoder.encode(None)
    Path(name).write_bytes(b"".join(map(bytes, packets)))
    return name


@pytest.mark.parametrize("white", [255, 1023, 4095, 65535])
@pytest.mark.parametrize(
    ("pixels", "kind"), [(RAMP, "png"), (RAMP, "tiff"), (RAMP, "pgm"), (PIXELS, "png"), (PIXELS, "tiff")]
)
def test_a_data_set_has_one_scale_for_bright_and_dark_pictures(white, pixels, kind):
    pictures = (pixels, pixels // 20)
    files = [saved(np.rint(p * (white / 255)).astype(np.uint16), f"{i}.{kind}") for i, p in enumerate(pictures)]
    form = format_from_json(format_to_json(ImageFormat.infer(files, Settings())))
    assert form.integer_white == white
    for file, expected in zip(files, pictures, strict=True):
        assert np.array_equal(form.decode(file)[0].squeeze(), expected)


@pytest.mark.parametrize(
    ("white", "dtype", "stray"), [(1, "f4", 1.02), (1, "f4", -0.03), (255, "f4", 262), (4095, "u2", 65535)]
)
def test_one_stray_pixel_does_not_set_the_scale(white, dtype, stray):
    values = (RAMP * (white / 255) + 0.5 * (dtype == "u2")).astype(dtype)
    values[0, 0] = stray
    pixels, changes = ImageFormat.infer([saved(values, "a.tiff")], Settings()).decode("a.tiff")
    assert np.array_equal(pixels.ravel()[1:], RAMP.ravel()[1:])
    assert changes == ["clipped to the scale"]


def test_a_rare_bright_picture_sets_the_scale():
    x = np.full((600, 4, 4), 200, np.uint16)
    x[1] = 4000
    assert (
        infer_format(
            "image", open_source((x, np.zeros(600)), Settings(modality="image")).entries(), Settings()
        ).integer_white
        == 4095
    )


def test_a_format_that_records_no_scale_keeps_the_full_16_bits_and_its_own_cache():
    file = saved(RAMP.astype(np.uint16) * 16, "a.tiff")
    stored = format_from_json({"modality": "image", "height": 16, "width": 16, "channels": 1, "flip": True})
    assert decoding.decode(ImageFormat.infer([file], Settings()), [file])[0].max() == 239
    assert decoding.decode(stored, [file])[0].max() == 15


def test_a_picture_far_beyond_the_scale_is_refused():
    form = FORM.model_copy(update={"float_white": 1.0})
    with pytest.raises(UnreadableError, match="from 0 to 240, but this data's run from 0 to 1"):
        form.decode(saved(RAMP.astype("f4"), "a.tiff"))


def test_lack_of_memory_is_not_blamed_on_the_file(monkeypatch):
    Image.fromarray(PIXELS).save("a.png")
    monkeypatch.setattr(Image.core, "new", Mock(side_effect=MemoryError))
    with pytest.raises(MemoryError):
        FORM.decode("a.png")


@pytest.mark.parametrize("bands", [2, 13])
def test_a_tiff_of_many_bands_is_named_as_such(bands):
    tags = TiffImagePlugin.ImageFileDirectory_v2()
    for tag, value in {256: 4, 257: 4, 258: (16,) * bands, 262: 1, 273: 0, 277: bands, 279: 32 * bands}.items():
        tags[tag] = value
    with open("tile.tif", "wb") as stream:
        tags.save(stream)
        stream.write(bytes(32 * bands))
    with pytest.raises(UnreadableError, match="TIFF, or one of several bands"):
        ImageFormat(height=4, width=4, channels=3).decode("tile.tif")
