import numpy as np
import pytest

from pgrl_mm import array_files
from pgrl_mm.data.loading import Loader, class_names
from pgrl_mm.data.sources.lookup import open_source
from pgrl_mm.errors import PgrlError
from tests.helpers import FORMS, arrays

PIXELS, LABELS = arrays("image", 4)
WAVES = arrays("audio", 4)[0]


def load(modality, **content):
    np.savez("a.npz", **content)
    source = open_source("a.npz")
    assert source.modality == modality
    loader = Loader(FORMS[modality])
    return loader.load(source.split("train"), "training", ["0", "1", "2"]), loader.skipped


@pytest.mark.parametrize(
    "x",
    [
        PIXELS,
        PIXELS / 255,
        PIXELS.astype("f4"),
        PIXELS.astype(int),
        PIXELS.astype("u2") * 257,
        PIXELS.transpose(0, 3, 1, 2),
    ],
)
def test_pixel_layouts_and_scales_read_the_same(x):
    assert np.array_equal(load("image", x=x, y=LABELS)[0].x, PIXELS)


@pytest.mark.parametrize(
    "x", [WAVES, WAVES / 32768, WAVES[:, None], WAVES[..., None], WAVES.astype(int), WAVES.astype("i4") << 16]
)
def test_waveform_layouts_and_scales_read_the_same(x):
    assert np.array_equal(load("audio", x=x, y=LABELS, sample_rate=8000)[0].x, WAVES)


@pytest.mark.parametrize(
    "y", [LABELS[:, None], LABELS.astype(float), LABELS.astype(str), LABELS.astype("S"), np.eye(3)[LABELS]]
)
def test_label_forms_read_the_same(y):
    assert np.array_equal(load("image", X_train=PIXELS, y_train=y)[0].y, LABELS)


def test_a_non_finite_row_is_skipped():
    x = PIXELS / 255
    x[1, 0, 0, 0] = np.nan
    loaded, skipped = load("image", x=x, y=LABELS)
    assert np.array_equal(loaded.x, np.delete(PIXELS, 1, axis=0))
    assert [row["path"] for row in skipped] == ["x/1"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ({"x": PIXELS, "y": LABELS.astype(object)}, "could run code"),
        ({"x": PIXELS / 128 - 1, "y": LABELS}, "Undo any normalisation"),
        ({"x": PIXELS, "y": LABELS[1:]}, "12 samples"),
        ({"pictures": PIXELS}, "named x and y"),
    ],
)
def test_unclear_arrays_are_refused(content, message):
    with pytest.raises(PgrlError, match=message):
        load("image", **content)


def test_the_size_limit_applies_before_unpacking(monkeypatch):
    monkeypatch.setattr(array_files, "MAX_NPZ_BYTES", 1000)
    with pytest.raises(PgrlError, match="above the limit"):
        load("image", x=PIXELS, y=LABELS)


def test_numeric_labels_keep_their_order():
    assert class_names(["10", "9", "0"]) == ["0", "9", "10"]
