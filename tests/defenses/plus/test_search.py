"""The search and the completion of groups, on synthetic data."""

import numpy as np
import pytest
import torch
from scipy.fft import dctn

from pgrl_mm.defenses.plus.completion import Completer
from pgrl_mm.defenses.plus.observe import some_coefficients
from pgrl_mm.defenses.plus.search import Cloud, FeatureSpace, InputSpace, find_splits, masked_median
from pgrl_mm.defenses.texture import cosine_transform, textures
from tests.defenses.plus.synthetic import FIRST_CLASS, LABELS, TRIGGER, marked, noise, relabelled


def test_completion_takes_in_weak_bearers_and_tells_covers_apart():
    features = marked(np.r_[:100, 600:630], 30, relabelled(100))
    features[95:100, TRIGGER] -= 18
    (completed,) = Completer(features, None, LABELS).complete(FIRST_CLASS, [np.arange(20)])
    assert completed.members.tolist() == list(range(100)) and completed.covers.tolist() == list(range(600, 630))


def test_completion_of_an_ordinary_seed_does_not_run_away_into_its_class():
    (completed,) = Completer(marked([]), None, LABELS).complete(FIRST_CLASS, [np.arange(200)])
    assert completed.members.tolist() == list(range(200))


@pytest.mark.parametrize("shape", [(300, 16, 16, 3), (300, 30, 20)])
def test_a_faint_noise_that_differs_each_time_shows_in_the_texture(shape):
    views = noise(*shape).cumsum(axis=1).cumsum(axis=2)
    views[:30] += noise(30, *shape[1:])
    space = FeatureSpace(textures(torch.from_numpy(views)).numpy(), np.arange(300) // 150)
    groups = find_splits(space.cloud(np.arange(150)), np.arange(0, 150, 5))
    assert list(range(30)) in [np.flatnonzero(group.members).tolist() for group in groups]


def test_a_masked_median_is_that_of_each_columns_own_entries():
    values, masks = noise(9, 2), np.column_stack([np.arange(9) < 3, np.arange(9) >= 4])
    assert masked_median(values, masks).tolist() == [np.median(values[:3, 0]), np.median(values[4:, 1])]


def test_a_faint_fixed_pattern_is_found_in_the_input_without_a_network():
    pictures = 10 * noise(3000, 16, 16, 1).cumsum(axis=1).cumsum(axis=2)
    pictures[:15] += 4 * noise(16, 16, 1)
    cloud = InputSpace(lambda rows: some_coefficients(torch.from_numpy(pictures[rows])), 3000).cloud(FIRST_CLASS)
    best = max(find_splits(cloud, np.arange(0, 600, 10)), key=lambda group: group.separation)
    assert np.flatnonzero(best.members).tolist() == list(range(15))


def test_a_small_class_in_a_wide_space_is_searched_alike():
    points = noise(60, 40)
    points[:12, 0] += 25
    points -= points.mean(axis=0)
    found = []
    for padding in (0, 100):  # wide enough, the search turns to the samples' inner products
        x = np.pad(points, ((0, 0), (0, padding)))
        found.append(find_splits(Cloud(x), np.arange(3))[0].position)
    assert np.flatnonzero(found[0] > 0.5).tolist() == list(range(12))
    np.testing.assert_allclose(*found, atol=1e-4)


@pytest.mark.parametrize("shape", [(3, 9, 7, 3), (3, 9, 7, 1), (2, 13, 16)])
def test_the_cosine_transform_is_scipys(shape):
    expected = dctn(noise(*shape), axes=range(1, len(shape)), norm="ortho")
    found = cosine_transform(torch.from_numpy(noise(*shape)))
    np.testing.assert_allclose(found, expected, atol=1e-5)
