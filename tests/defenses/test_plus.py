"""pgrl-plus's search and evidence, on synthetic features."""

import numpy as np
import pytest
import torch

from pgrl_mm.defenses.plus.consistency import standing_out, stranger_shares, transported_deficits
from pgrl_mm.defenses.plus.defense import _warrants_accusation, unlearning_loss
from pgrl_mm.defenses.plus.groups import Cloud, find_groups, find_joint_groups
from pgrl_mm.defenses.plus.inspection import Evidence, Inspector, Marks
from pgrl_mm.defenses.plus.spaces import FeatureSpace, InputSpace
from pgrl_mm.training.pool import Pool

LABELS = np.repeat(np.arange(5), 600)
TRUSTED = np.arange(3000) % 600 >= 590
FIRST_CLASS = np.arange(600)


def noise(*shape):
    return np.random.default_rng(shape).normal(size=shape).astype(np.float32)


def flagged(features, doubted=(), strangers=0.1):
    doubt = noise(3000) + 5 * np.isin(np.arange(3000), doubted)
    inspector = Inspector(Evidence(), FeatureSpace(features, LABELS), None, TRUSTED, doubt, np.random.default_rng(0))
    return np.flatnonzero(inspector.inspect(FIRST_CLASS, Marks(np.zeros(600)), strangers).members).tolist()


def marked(rows, strength=14):
    features = noise(3000, 24)
    features[rows, 0] += strength
    return features


@pytest.mark.parametrize("count", [60, 300])
def test_a_marked_group_is_found_even_if_it_is_half_the_class(count):
    assert flagged(marked(np.arange(count))) == list(range(count))


def test_two_triggers_in_one_class_are_both_found():
    features = marked(np.arange(100))
    features[100:160, 1] += 14
    assert flagged(features) == list(range(160))


def test_covers_do_not_hide_the_group():
    assert flagged(marked(np.r_[:200, 600:3000:15])) == list(range(200))


@pytest.mark.parametrize(
    "rows",
    [np.arange(0), np.r_[:100, 595], np.flatnonzero(np.arange(3000) % 600 < 100), np.arange(20)],
    ids=["no mark", "shared by a trusted sample", "common in every class", "small and not mislabelled"],
)
def test_natural_groups_are_left_alone(rows):
    assert flagged(marked(rows)) == []


def test_near_duplicates_and_gradual_subtypes_are_left_alone():
    duplicates = marked(np.arange(100))
    duplicates[:100, 1:] *= 0.1
    assert flagged(duplicates) == []
    assert flagged(marked(np.arange(200), np.linspace(0, 14, 200))) == []


@pytest.mark.parametrize(("variety", "strangers", "found"), [(1.5, 0.1, True), (1, 0.1, False), (1.5, 0.01, False)])
def test_a_large_group_without_a_clear_gap_needs_mixed_members_and_strangers_in_its_class(variety, strangers, found):
    features = marked(np.arange(200), np.linspace(5, 16, 200))
    features[:200, 1:] *= variety
    rows = flagged(features, strangers=strangers)
    assert (len(rows) > 160 and max(rows) < 200) if found else rows == []


@pytest.mark.parametrize(("clear_part", "found"), [(40, 190), (0, 0), (100, 100)])
def test_a_small_proven_group_extends_to_the_doubted_group_around_it_despite_a_trusted_member(clear_part, found):
    features = marked(np.r_[:190, 595], 9)
    features[:190, 2:] *= 1.3
    features[:clear_part, 1] += 14
    assert sum(row < 590 for row in flagged(features, doubted=np.arange(190))) == found


def test_a_small_group_with_true_labels_must_be_alone_in_its_mark():
    assert flagged(marked(np.arange(20), 60)) == list(range(20))
    assert flagged(marked(np.r_[:20, 600:620], 60)) == []


@pytest.mark.parametrize(("size", "doubt", "accused"), [(50, 0, True), (30, 5, True), (30, 0, False), (20, 5, False)])
def test_a_small_group_is_accused_only_if_its_labels_were_doubted(size, doubt, accused):
    members = np.arange(600) < size
    state = {"position": members * 1.0, "early_deficit": noise(600) + doubt * members}
    assert _warrants_accusation(state, np.ones(600, bool), Evidence()) == accused


def test_a_faint_fixed_pattern_is_found_in_the_input_without_a_network():
    pictures = 10 * noise(3000, 16, 16, 1).cumsum(axis=1).cumsum(axis=2)
    pictures[:15] += 4 * noise(16, 16, 1)
    cloud = InputSpace(Pool(None, pictures, LABELS, 3000, 5), 0).cloud(FIRST_CLASS)
    best = max(find_groups(cloud, np.arange(0, 600, 10)), key=lambda group: group.separation)
    assert np.flatnonzero(best.members).tolist() == list(range(15))


def test_a_small_class_in_a_wide_space_is_searched_alike():
    points = noise(60, 200)
    points[:12, 0] += 25
    points -= points.mean(axis=0)
    found = []
    for padding in (0, 100):  # wide enough, the search turns to the samples' inner products
        x = np.pad(points, ((0, 0), (0, padding)))
        found.append(find_groups(Cloud(x, x, np.ones(60, int), 0, 1), np.arange(3))[0].position)
    assert np.flatnonzero(found[0] > 0.5).tolist() == list(range(12))
    np.testing.assert_allclose(*found, atol=1e-4)


def test_two_spaces_together_ignore_a_split_that_only_one_can_see():
    first, second, poisoned, subtype = noise(600, 20), noise(600, 21), FIRST_CLASS < 180, FIRST_CLASS % 3 == 0
    first[poisoned, 0] += 3.5
    second[poisoned, 0] += 3.5
    first[subtype, 1] += 5
    clouds = [Cloud((x - x.mean(0)) / x.std(0), x[:50], np.ones(50, int), 0, 1) for x in (first, second)]
    (group,) = find_joint_groups(*clouds, [subtype | (FIRST_CLASS < 40)])
    assert (group.members == poisoned).mean() > 0.97


def test_relabelling_shows_as_strangers_but_class_size_does_not():
    truth = np.repeat(np.arange(5), [3000, 600, 600, 600, 600])
    logits, labels = noise(5400, 5) + 3 * np.eye(5, dtype=np.float32)[truth], truth.copy()
    assert not standing_out(stranger_shares(logits, labels), np.bincount(labels), 0.08, 2).any()
    assert (transported_deficits(logits, labels, np.bincount(labels)) > 0)[:3000].mean() < 0.05
    labels[:300] = 2
    shares = stranger_shares(logits, labels)
    assert shares[2] == pytest.approx(1 / 3, abs=0.07)
    assert standing_out(shares, np.bincount(labels), 0.08, 2).tolist() == [False, False, True, False, False]


def test_unlearning_is_steep_on_a_believed_label_and_stops_by_itself():
    logits = torch.tensor([[30.0, 0], [0, 0], [-30, 0]], requires_grad=True)
    loss = unlearning_loss(logits, torch.zeros(3, dtype=torch.long))
    assert loss.tolist() == pytest.approx([30, np.log(2), 0])
    assert torch.autograd.grad(loss.sum(), logits)[0][:, 0].tolist() == pytest.approx([1, 0.5, 0])
