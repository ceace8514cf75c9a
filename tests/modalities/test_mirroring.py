import numpy as np
import pytest

import pgrl_mm
from pgrl_mm.modalities.image.mirroring import handedness


def bars(first, second):
    """Noise, with a bright bar whose place tells the class."""
    x, y = np.random.default_rng(0).uniform(0, 150, (200, 20, 20, 3)), np.arange(200) % 2
    x[::2][first] += 100
    x[1::2][second] += 100
    return x.astype(np.uint8), y


LEFT_OR_RIGHT, TOP_OR_BOTTOM = bars(np.s_[:, :, :5], np.s_[:, :, 15:]), bars(np.s_[:, :5], np.s_[:, 15:])


def test_handedness_is_the_share_of_class_differences_that_a_mirror_reverses():
    assert handedness(*LEFT_OR_RIGHT) == pytest.approx(1, abs=0.05)
    assert handedness(*TOP_OR_BOTTOM) == 0


@pytest.mark.parametrize(
    ("data", "asked", "mirrored"),
    [(LEFT_OR_RIGHT, None, False), (LEFT_OR_RIGHT, True, True), (TOP_OR_BOTTOM, None, True)],
)
def test_a_run_mirrors_unless_that_would_confuse_the_classes(data, asked, mirrored):
    run = pgrl_mm.train(data, flip=asked, defense="none", epochs=1)
    assert run._stored.form.flip == mirrored
    assert ("not mirrored" in run.summary()) != mirrored
