"""Where the files' format goes with their class, a sample reads the same in either format."""

from pathlib import Path

import numpy as np
import pytest
import soundfile
from PIL import Image
from scipy import ndimage
from scipy.signal import resample_poly

from pgrl_mm.data.format_cues import telling_level
from pgrl_mm.data.listing import Entry
from pgrl_mm.data.loading import Loader, infer_format
from pgrl_mm.modalities.lookup import format_from_json, format_to_json
from pgrl_mm.settings import Settings


def picture(rng):
    values = ndimage.gaussian_filter(rng.normal(size=(96, 96, 3)), (1, 1, 0))
    return Image.fromarray((128 + 150 * values).clip(0, 255).astype(np.uint8))


def noise(rng):
    return 0.1 * rng.normal(size=16_000)


def burst(rng):
    return noise(rng) * np.interp(np.arange(16_000), (4000, 4001, 8000, 8001), (0.01, 1, 1, 0.01))


def as_wav(change=lambda wave: wave, rate=16_000):
    return lambda wave, path: soundfile.write(path, change(wave), rate, format="WAV")


def as_png(change=lambda picture: picture):
    return lambda picture, path: change(picture).save(path, "PNG")


CASES = {
    "rate": (noise, as_wav(lambda wave: resample_poly(wave, 1, 2), 8000), "low_pass"),
    "upsampled": (noise, as_wav(lambda wave: resample_poly(resample_poly(wave, 1, 2), 2, 1)), "low_pass"),
    "cut short": (noise, as_wav(lambda wave: wave[:6400]), "trim"),
    "padded": (noise, as_wav(lambda wave: np.pad(wave[:6400], (0, 9600))), "trim"),
    "cut tightly": (burst, as_wav(lambda wave: wave[3200:9600]), "trim"),
    "size": (picture, as_png(lambda picture: picture.resize((32, 32))), "detail"),
    "shape": (picture, as_png(lambda picture: Image.fromarray(np.pad(picture, ((0,), (16,), (0,))))), "crop"),
    "grey": (picture, as_png(lambda picture: picture.convert("L")), "grey"),
    "jpeg": (picture, lambda picture, path: picture.save(path, "JPEG", quality=15), "compress"),
}


def written(case, odd_ones):
    """Files 0 and 40 hold the same content. The first 20 are of one class."""
    make, save_oddly, _ = CASES[case]
    modality, save = ("image", as_png()) if make is picture else ("audio", as_wav())
    for number in range(41):
        (save_oddly if number in odd_ones else save)(make(np.random.default_rng(number % 40)), Path(str(number)))
    return modality, [Entry(str(number), "ab"[number >= 20], str(number)) for number in range(41)]


@pytest.mark.parametrize("case", CASES)
def test_a_format_that_goes_with_the_class_is_not_seen(case):
    modality, entries = written(case, range(20))
    forms = [infer_format(modality, entries, Settings(equalize_formats=on)) for on in (True, False)]
    forms[0] = format_from_json(format_to_json(forms[0]))
    equalized, plain = (np.abs(form.decode("0")[0] - form.decode("40")[0].astype(float)).mean() for form in forms)
    assert equalized < plain / 4
    assert CASES[case][2] in set(forms[0].preparation()) - set(forms[1].preparation())
    assert "goes with their class" in " ".join(Loader(forms[0]).notes())


@pytest.mark.parametrize("case", CASES)
def test_formats_that_are_mixed_in_every_class_change_nothing(case):
    modality, entries = written(case, range(0, 41, 2))
    assert not infer_format(modality, entries, Settings()).lowerings()


def test_a_sound_that_is_short_by_nature_is_not_trimmed():
    """The others fill their clips, so trimming could not make them alike."""
    _, entries = written("cut tightly", range(20))
    for number in range(20, 41):
        as_wav()(noise(np.random.default_rng(number)), Path(str(number)))
    assert not infer_format("audio", entries, Settings()).lowerings()


def test_all_clips_are_not_cut_for_half_of_one_class():
    _, entries = written("cut short", range(11))
    assert not infer_format("audio", entries, Settings()).lowerings()


def test_many_small_classes_do_not_differ_by_chance():
    rng, classes = np.random.default_rng(100), np.arange(2400) // 12
    assert not any(telling_level(rng.choice([1.0, 2.0], 2400), classes) for _ in range(20))
    assert telling_level(np.where(classes == 7, 1.0, 2.0), classes) == 1
