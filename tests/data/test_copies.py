"""Near copies, on synthetic scenes and sounds. benchmarks/results/near_copies.py measures real ones."""

import numpy as np
import pytest
from scipy import ndimage
from scipy.signal import resample_poly

from pgrl_mm.data.copies import Copies, find_copies
from pgrl_mm.data.dataset import load_dataset, plan_again, plan_dataset
from pgrl_mm.modalities.audio.format import AudioFormat
from pgrl_mm.modalities.image.format import ImageFormat
from pgrl_mm.settings import Settings

PICTURES, CLIPS = ImageFormat(height=48, width=48, channels=3), AudioFormat(sample_rate=8000, length=8000)
TIME = np.arange(8000) / 8000


def scenes(count):
    rng = np.random.default_rng(100)
    shapes = ndimage.gaussian_filter(rng.normal(size=(count, 48, 48, 1)), (0, 2, 2, 0))
    return rng.uniform(80, 160, (count, 1, 1, 3)) + rng.uniform(100, 250, (count, 1, 1, 3)) * shapes


def sounds(count):
    """One voice, whose pitch and loudness wander."""
    rng = np.random.default_rng(100)
    pitch, level = ndimage.gaussian_filter1d(rng.normal(size=(2, count, 8000)), 150, mode="wrap") * 23
    phase = 2 * np.pi * np.cumsum(150 * np.exp(0.15 * pitch), axis=1) / 8000
    return 0.02 * np.exp(0.5 * level) * sum(np.sin(k * phase) / k**0.5 for k in range(1, 16))


def noisy(x):
    return x + 0.2 * x.std() * np.random.default_rng(1).normal(size=x.shape)


@pytest.mark.parametrize(
    ("form", "change"),
    [
        (PICTURES, lambda x: 0.8 * noisy(x)),
        (PICTURES, lambda x: x[:, ::-1]),
        (PICTURES, np.rot90),
        (PICTURES, lambda x: ndimage.rotate(x, 12, reshape=False, mode="nearest")),
        (PICTURES, lambda x: ndimage.shift(x, (1, 2, 0), mode="nearest")),
        (CLIPS, lambda x: 0.3 * noisy(x)),
        (CLIPS, lambda x: np.r_[np.zeros(1000), x[:-1000]]),
        (CLIPS, lambda x: np.pad(resample_poly(x, 9, 10), (0, 800))),
    ],
)
def test_a_changed_copy_is_found_and_nothing_else(form, change):
    x = scenes(60) if form is PICTURES else sounds(60)
    x = form.to_stored(np.array([*x, *map(change, x[:10])]))
    groups = find_copies(form, x, np.arange(70) % 2).groups()
    assert (groups[60:] == groups[:10]).all() and len(set(groups)) == 60


def patched(x):
    x[:, 18:30, 18:30] = 255 * (np.indices((12, 12, 1)) // 4).sum(axis=0) % 510
    return x


@pytest.mark.parametrize("carriers", [6, 30])
@pytest.mark.parametrize(
    ("form", "trigger"),
    [
        (PICTURES, patched),
        (PICTURES, lambda x: 0.8 * x + 0.2 * scenes(99)[-1]),
        (CLIPS, lambda x: x + 0.1 * np.sin(2 * np.pi * 1800 * TIME)),
        (CLIPS, lambda x: x + 0.02 * np.random.default_rng(1).normal(size=8000)),
    ],
)
def test_samples_that_share_a_trigger_are_no_copies(form, trigger, carriers):
    x = scenes(80) if form is PICTURES else sounds(80)
    x[:carriers] = trigger(x[:carriers])
    assert not find_copies(form, form.to_stored(x), np.arange(80) // 40)


def test_the_same_content_is_one_group_under_any_label():
    x = PICTURES.to_stored(scenes(4)[[0, 1, 2, 0, 3, 0]])
    groups = find_copies(PICTURES, x, np.arange(6) % 2).groups()
    assert groups[0] == groups[3] == groups[5] and len(set(groups)) == 4


def test_a_loose_chain_does_not_swallow_a_class():
    links = np.column_stack([np.arange(99), np.arange(1, 100)])
    copies = Copies(links, np.where(np.arange(99) % 5 == 4, 0.9, 0.6), np.arange(200) // 100)
    assert np.unique(copies.groups()[:100], return_counts=True)[1].tolist() == [5] * 20
    assert len(set(copies.groups(subjects=np.arange(200) // 2)[100:])) == 50


@pytest.mark.parametrize("limit", [None, 100])
def test_frames_stay_on_one_side_and_the_run_finds_its_test_set_again(limit):
    frames = [ndimage.shift(scene, (0, step, 0), mode="nearest") for scene in scenes(40) for step in range(4)]
    data = PICTURES.to_stored(np.array(frames)), np.arange(160) // 80
    settings = Settings(seed=100, limit=limit)
    plan = plan_dataset(settings, {"data": data})
    dataset = load_dataset(plan, PICTURES, settings)
    trained, tested = ([entry.row // 4 for entry in entries] for entries in (plan.train, plan.test))
    assert (10 <= len(tested) <= 30 if limit else 21 <= len(tested) <= 46) and not set(trained) & set(tested)
    assert len(set(zip(trained, dataset.subjects, strict=True))) == len(set(trained)) == len(set(dataset.subjects))
    assert sum("were held out" in note for note in dataset.notes) == 1
    again = plan_again(settings, data, dataset.test.paths)
    assert [[entry.path for entry in part] for part in (again.train, again.test)] == [
        dataset.train.paths,
        dataset.test.paths,
    ]
