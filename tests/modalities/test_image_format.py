import struct
import zlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from pgrl_mm.errors import UnreadableError
from pgrl_mm.modalities.image.format import ImageFormat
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
