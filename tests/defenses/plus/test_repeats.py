"""Exact repeats, in synthetic sounds and pictures."""

import numpy as np
import pytest
from scipy.signal import correlate, lfilter

from pgrl_mm.defenses.plus.audit import audit
from pgrl_mm.defenses.plus.observations import Inputs, Observations
from pgrl_mm.defenses.plus.repeats import RepeatFinder, Signal
from tests.defenses.plus.synthetic import marked, noise

LABELS, GROUP, TIME = np.repeat(np.arange(3), 100), np.arange(20), np.arange(4000)
CHIRP = np.sin(np.arange(600) ** 2 / 500)
PATCH = 12 * np.sign(noise(5, 5, 3))


def sounds():
    return lfilter([1], [1, -0.9], noise(300, 4000)).astype(np.float32)


def pictures():
    return noise(300, 32, 32, 3).cumsum(axis=1).cumsum(axis=2) / 4


def with_chirp(samples, rows, rng):
    for row, start in zip(rows, rng.integers(3400, size=len(rows)), strict=True):
        samples[row, start : start + 600] += 3 * CHIRP
    return samples


def with_hum(samples, rows, rng):
    samples[rows] += 0.6 * np.sin(0.4 * TIME + rng.uniform(0, 7, (len(rows), 1)))
    return samples


def with_patch(samples, rows, rng):
    for row, (top, left) in zip(rows, rng.integers(27, size=(len(rows), 2)), strict=True):
        samples[row, top : top + 5, left : left + 5] += PATCH
    return samples


def with_stripes(samples, rows, rng):
    samples[rows] += 3 * np.sin(2 * np.pi * 6 * np.arange(32) / 32)[:, None]
    return samples


def with_fresh_noise(samples, rows, rng):
    samples[rows] += 2 * rng.normal(size=samples[rows].shape)
    return samples


def finder(make, plant, rows=GROUP):
    return RepeatFinder(plant(make(), rows, np.random.default_rng(100)).__getitem__, LABELS)


@pytest.mark.parametrize(
    ("make", "plant"), [(sounds, with_chirp), (sounds, with_hum), (pictures, with_patch), (pictures, with_stripes)]
)
def test_a_repeated_signal_is_found_at_any_offset_and_leads_to_its_other_bearers(make, plant):
    repeats = finder(make, plant, np.arange(30))
    contrast, form = repeats.match(GROUP)
    assert contrast >= 1 > repeats.match(50 + GROUP).contrast
    assert np.flatnonzero(repeats.strengths(GROUP, form, np.arange(100)) > 0.5).tolist() == list(range(30))


def test_strengths_are_the_same_on_several_threads():
    read = with_patch(pictures(), GROUP, np.random.default_rng(100)).__getitem__
    one, three = (RepeatFinder(read, LABELS, threads).strengths(GROUP, "moving", np.arange(300)) for threads in (1, 3))
    np.testing.assert_array_equal(one, three)


@pytest.mark.parametrize(("shift", "form"), [(0, "fixed"), (7, "steady")])
def test_faint_stripes_are_a_fixed_repeat_only_if_they_keep_their_phase(shift, form):
    def plant(samples, rows, rng):
        phases = shift * rng.random((len(rows), 1, 1, 1))
        samples[rows] += 1.5 * np.sin(2 * np.pi * 6 * np.arange(32)[:, None] / 32 + phases)
        return samples

    match = finder(pictures, plant).match(GROUP)
    assert match.contrast >= 1 and match.form == form


@pytest.mark.parametrize("make", [sounds, pictures])
def test_noise_that_differs_each_time_is_no_repeat(make):
    assert finder(make, with_fresh_noise).match(GROUP).contrast < 1


def test_the_signal_is_the_trigger_alone():
    signal = finder(sounds, with_chirp).signal(GROUP, "moving", GROUP[:0])
    twice = np.tile(signal.values, 2)
    assert correlate(twice, CHIRP).max() > 0.8 * np.linalg.norm(signal.values) * np.linalg.norm(CHIRP)


@pytest.mark.parametrize(
    ("bearers", "alike", "repeats"),
    [
        (GROUP, False, True),
        (np.flatnonzero(np.arange(300) % 100 < 20), False, False),
        (np.r_[GROUP, 100:108, 200:208], False, False),
        (GROUP, True, False),
    ],
    ids=["planted", "in every class", "a background", "copies"],
)
def test_a_repeat_counts_only_if_the_rest_differs_and_the_other_classes_lack_it(bearers, alike, repeats):
    samples, features = with_chirp(sounds(), bearers, np.random.default_rng(100)), marked(GROUP, 25, LABELS)
    if alike:
        features[GROUP] = features[0] + 0.5 * noise(20, 40)
    inputs = Inputs(samples.__getitem__, lambda rows: samples[rows, :64])
    groups = audit(Observations(features, LABELS, 3, inputs=inputs)).groups
    (group,) = (group for group in groups if group.members.tolist() == GROUP.tolist())
    assert (group.signal is not None, "repeat" in group.terms) == (repeats, repeats)


@pytest.mark.parametrize(("loudness", "spread", "repeats"), [(1, 0, True), (12, 0.006, False)], ids=["hum", "notes"])
def test_loud_notes_of_nearly_one_pitch_are_content_and_a_faint_hum_is_a_repeat(loudness, spread, repeats):
    samples = sounds()
    samples[GROUP] += loudness * np.sin((0.4 + np.linspace(0, spread, len(GROUP)))[:, None] * TIME)
    inputs = Inputs(samples.__getitem__, lambda rows: samples[rows, :64])
    groups = audit(Observations(marked(GROUP, 25, LABELS), LABELS, 3, inputs=inputs)).groups
    (group,) = (group for group in groups if group.members.tolist() == GROUP.tolist())
    assert (group.signal is not None) == repeats


@pytest.mark.parametrize("shape", [(4000,), (32, 32, 3)], ids=["sounds", "pictures"])
def test_the_share_of_power_at_a_signals_frequencies_ignores_their_phase(shape):
    def waves(turns, phase):
        return (np.sin(2 * np.pi * turns * np.arange(shape[0]) / shape[0] + phase) * np.ones(shape[::-1])).T

    samples = np.stack([waves(3, phase) + 2 * waves(12, 0) for phase in range(5)])
    assert Signal(waves(3, 0), waves(3, 0)).share_of_power(samples) == pytest.approx(1 / 5)
