"""The steps of pgrl-plus, on synthetic features."""

import numpy as np
import pytest
import torch
from scipy.fft import dctn
from sklearn.linear_model import Ridge

from pgrl_mm.defenses.plus.marks import Mark, Marks
from pgrl_mm.defenses.plus.step1_survey import Survey, input_coefficients
from pgrl_mm.defenses.plus.step2_groups import Cloud, find_groups, masked_median, redraw
from pgrl_mm.defenses.plus.step2_spaces import FeatureSpace, InputSpace
from pgrl_mm.defenses.plus.step3_offsets import Offsets
from pgrl_mm.defenses.plus.step3_signs import Evidence, Signs, Spaces
from pgrl_mm.defenses.plus.step3_transplant import Site, Trial
from pgrl_mm.defenses.plus.step3_witness import Witness
from pgrl_mm.defenses.plus.step4_check import proposer_for
from pgrl_mm.defenses.plus.step4_decide import Standards, rule
from pgrl_mm.defenses.plus.step4_judge import Judge
from pgrl_mm.defenses.plus.step5_repair import Guard, spared
from pgrl_mm.defenses.plus.step6_verify import verify_prices
from pgrl_mm.defenses.principal import principal_points
from pgrl_mm.defenses.texture import cosine_transform, textures
from pgrl_mm.modalities.lookup import modality_for
from pgrl_mm.training.pool import Pool
from tests.helpers import FORMS

LABELS = np.r_[np.repeat(np.arange(5), 590), np.repeat(np.arange(5), 10)]
FIRST_CLASS, FIRST_TRUSTED = np.flatnonzero(LABELS == 0), 2950
IN_EVERY_CLASS = np.flatnonzero(np.arange(FIRST_TRUSTED) % 590 < 60)
MARK, STRANGER = 10, 11  # columns in which the classes do not differ


def noise(*shape):
    return np.random.default_rng(shape).normal(size=shape).astype(np.float32)


def marked(rows, strength=14, content=LABELS):
    features = noise(3000, 40) + 5 * np.eye(40, dtype=np.float32)[content]
    features[rows, MARK] += strength
    return features


def relabelled(count):
    """The content, if the first samples of the first class come from the other classes."""
    return np.where(np.arange(3000) < count, 1 + np.arange(3000) % 4, LABELS)


def convict(features, turned=0.9, trusted_from=3000, **rules):
    """In place of the experiment, every mark turns this share of the hosts."""
    points, texture = principal_points(features.__getitem__, 3000), features[:, 5:]
    proposer = proposer_for(points, Survey(points, features, texture), LABELS, None, np.random.default_rng(0))
    trusted, marks = np.arange(3000) >= trusted_from, Marks({}, LABELS)
    judge = Judge(Standards(**rules), proposer, Witness(points, LABELS, 5), Spaces(points, texture), trusted)
    judge.find_marks(marks, lambda donors, fixed: Trial(Site("swap", 0, 1), 200, turned, 0), only_false_labels=False)
    return marks


def grades(marks):
    return sorted((mark.label, "proven" if mark.proven else "suspected") for mark in marks.all)


def test_the_witness_answers_for_a_sample_or_a_group_as_a_ridge_that_never_saw_it():
    points, labels = noise(60, 8), np.arange(60) % 3
    witness, design = Witness(points, labels, 3), np.column_stack([points, np.full(60, 10)])
    witness = witness.without(np.arange(60) == 0)
    groups = [(rows, witness.scores_without(rows)) for rows in (np.arange(5), np.arange(20))]
    for rows, scores in (([7], witness.scores[[7]]), *groups):
        others = np.delete(np.arange(60), [0, *rows])
        ridge = Ridge(0.1 * 59, fit_intercept=False).fit(design[others], np.eye(3)[labels[others]])
        np.testing.assert_allclose(scores, ridge.predict(design[rows]), atol=1e-4)


def test_a_stiff_witness_stays_stiff_without_some_samples():
    witness, out = Witness(noise(60, 8), np.arange(60) % 3, 3), np.arange(60) < 9
    np.testing.assert_array_equal(witness.stiff.without(out).scores, witness.without(out).stiff.scores)


@pytest.mark.parametrize("count", [20, 100, 450])
def test_relabelled_samples_with_a_mark_go_at_any_price_even_if_they_outnumber_their_class(count):
    marks = convict(marked(np.arange(count), content=relabelled(count)), most_cost=0)
    assert grades(marks) == [(0, "proven")]
    assert marks.set_aside[:count].all() and marks.set_aside.sum() <= count + 3


def test_false_labels_whose_mark_cannot_be_moved_are_only_suspected():
    assert grades(convict(marked(np.arange(100), content=relabelled(100)), turned=0)) == [(0, "suspected")]


def test_data_without_a_mark_is_cleared_whatever_the_experiment_says():
    assert grades(convict(marked([]), turned=1)) == []


def test_a_part_of_a_catch_all_class_is_not_taken_for_poison():
    assert not convict(marked([], content=np.where(np.arange(3000) < 200, STRANGER, LABELS))).set_aside.any()


def test_wrong_labels_without_a_mark_are_only_noise():
    assert grades(convict(marked([], content=relabelled(120)))) == []


def test_a_mark_on_true_labels_is_suspected_and_never_proven():
    marks = convict(marked(np.arange(150), 25))
    assert grades(marks) == [(0, "suspected")]
    assert not marks.all[0].false_labels and np.flatnonzero(marks.members)[:150].tolist() == list(range(150))


@pytest.mark.parametrize(("trusted", "found"), [(1, 1), (10, 0)])
def test_trusted_members_excuse_a_group_but_one_does_not(trusted, found):
    features = marked(np.r_[:60, FIRST_TRUSTED : FIRST_TRUSTED + trusted], 25)
    assert len(convict(features, trusted_from=FIRST_TRUSTED).all) == found


def test_copies_count_once():
    features = marked(np.arange(100), content=relabelled(100))
    features[:100] = features[np.arange(100) % 3] + 0.1 * noise(100, 40)
    assert grades(convict(features)) == []


def test_a_mark_that_sends_each_class_to_the_next_is_an_attack_on_all():
    content = LABELS.copy()
    content[IN_EVERY_CLASS] = (content[IN_EVERY_CLASS] - 1) % 5
    assert convict(marked(IN_EVERY_CLASS, content=content)).set_aside[IN_EVERY_CLASS].mean() > 0.95


def test_a_planted_mark_does_not_convict_a_costly_subgroup_of_another_class():
    content = relabelled(100)
    content[600:800] = STRANGER
    marks = convict(marked(np.arange(100), content=content))
    assert marks.set_aside[:100].all() and not marks.set_aside[590:].any()


def test_a_witness_that_often_errs_neither_frees_the_marked_nor_accuses_the_unmarked():
    content = relabelled(150)
    content[120:150] = 0
    features = marked(np.arange(150), 25, content) - 3 * np.eye(40, dtype=np.float32)[content]
    marks = convict(features)
    assert marks.all[0].false_labels and marks.set_aside[:150].all() and marks.set_aside[150:].sum() <= 15


def test_a_class_with_false_labels_loses_a_second_marked_group_that_would_be_kept_alone():
    content = LABELS.copy()
    content[100:250] = 1
    features = marked([], content=content)
    features[100:250, STRANGER] += 9
    alone = convict(features)
    assert alone.members[100:250].mean() > 0.9 and not alone.set_aside.any()
    features[:100] = marked(np.arange(100), 25, relabelled(100))[:100]
    assert convict(features).set_aside[:250].mean() > 0.98


def test_covers_neither_hide_the_poison_nor_get_their_classes_accused():
    marks = convict(marked(np.r_[:200, IN_EVERY_CLASS], content=relabelled(200)))
    assert grades(marks) == [(0, "proven")] and marks.set_aside[:200].all()


def test_a_mark_lies_far_from_most_of_the_other_classes_even_if_covers_carry_it():
    plain, covered = (
        Offsets(marked(rows, content=relabelled(60)), np.flatnonzero(LABELS), 0.3)
        for rows in (np.arange(60), IN_EVERY_CLASS)
    )
    members, ordinary = np.arange(60), FIRST_CLASS[60:]
    assert covered.compare(members, ordinary)[0] < plain.compare(members, ordinary)[0] - 0.8
    assert covered.profile(members)[0] == pytest.approx(plain.profile(members)[0], abs=0.4)


@pytest.mark.parametrize(("odds", "price", "false_labels"), [(2, 0.002, True), (2, 0.017, False), (4, 0.017, True)])
def test_odds_that_natural_groups_reach_cannot_break_the_budget(odds, price, false_labels):
    ruling = rule(odds, Evidence(Signs(*np.zeros(len(Signs._fields))), 20), price, Standards())
    assert ruling.suspected and ruling.false_labels == false_labels


def test_all_groups_share_one_budget_at_the_price_that_the_delivered_network_shows():
    marks, trial = Marks({}, LABELS), Trial(Site("swap", 0, 1), 200, 1, 0)
    for label, false_labels in enumerate((True, False, False, False, False)):
        marks.add(
            Mark(label, false_labels, False, trial, False, True), np.flatnonzero(label == LABELS)[:90], np.ones(90)
        )
    right = np.ones(3000, bool)
    for number, errors in enumerate((90, 18, 18, 6, 3)):
        right[marks.rows_of(number)[:errors]] = False
    assert verify_prices(marks, right, Standards(most_cost=0.02))
    assert not verify_prices(marks, right, Standards())
    assert [(mark.removed, mark.price) for mark in marks.all] == [
        (True, 0.03),
        (True, 0.006),
        (False, 0.006),
        (True, 0.002),
        (False, 0.001),  # 0.009 in all, but its standard error is 0.002
    ]


@pytest.mark.parametrize("shape", [(300, 16, 16, 3), (300, 30, 20)])
def test_a_faint_noise_that_differs_each_time_shows_in_the_texture(shape):
    views = noise(*shape).cumsum(axis=1).cumsum(axis=2)
    views[:30] += noise(30, *shape[1:])
    space = FeatureSpace(textures(torch.from_numpy(views)).numpy(), np.arange(300) // 150)
    groups = find_groups(space.cloud(np.arange(150)), np.arange(0, 150, 5))
    assert list(range(30)) in [np.flatnonzero(group.members).tolist() for group in groups]


def test_a_masked_median_is_that_of_each_columns_own_entries():
    values, masks = noise(9, 2), np.column_stack([np.arange(9) < 3, np.arange(9) >= 4])
    assert masked_median(values, masks).tolist() == [np.median(values[:3, 0]), np.median(values[4:, 1])]


def test_a_faint_fixed_pattern_is_found_in_the_input_without_a_network():
    pictures = 10 * noise(3000, 16, 16, 1).cumsum(axis=1).cumsum(axis=2)
    pictures[:15] += 4 * noise(16, 16, 1)
    pool = Pool(modality_for(FORMS["image"]), pictures, LABELS, 3000, 5)
    cloud = InputSpace(lambda rows: input_coefficients(pool, rows), 3000).cloud(FIRST_CLASS)
    best = max(find_groups(cloud, np.arange(0, 600, 10)), key=lambda group: group.separation)
    assert np.flatnonzero(best.members).tolist() == list(range(15))


def test_a_small_class_in_a_wide_space_is_searched_alike():
    points = noise(60, 40)
    points[:12, 0] += 25
    points -= points.mean(axis=0)
    found = []
    for padding in (0, 100):  # wide enough, the search turns to the samples' inner products
        x = np.pad(points, ((0, 0), (0, padding)))
        found.append(find_groups(Cloud(x), np.arange(3))[0].position)
    assert np.flatnonzero(found[0] > 0.5).tolist() == list(range(12))
    np.testing.assert_allclose(*found, atol=1e-4)


def marks_of(position):
    marks = Marks({}, LABELS)
    mark = Mark(0, True, True, Trial(Site("swap", 0, 1), 200, 1, 0), fixed=False, relabelled=True)
    marks.add(mark, FIRST_CLASS, np.pad(position, (0, 600 - len(position))))
    return marks


def test_redrawing_takes_in_a_weak_mark_beside_a_distant_group():
    points = noise(600, 24)
    points[:100, 0] += np.r_[np.full(95, 30), np.full(5, 9)]
    cloud = Cloud(points - points.mean(axis=0))
    group = max(find_groups(cloud, np.arange(3)), key=lambda group: group.separation)
    assert (group.members.sum(), (redraw(cloud, group, noise(600)) > 0.5).sum()) == (95, 100)


@pytest.mark.parametrize(
    ("belief", "guarded_at_all", "push"), [(5, True, -1), (0, True, 0), (-5, True, 1), (5, False, 0)]
)
def test_the_guard_holds_relabelled_members_at_the_level_of_other_classes(belief, guarded_at_all, push):
    marks, rows = marks_of(np.ones(50)), np.r_[:50, 1000:1050]
    logits = torch.zeros(100, 5)
    logits[:, 1], logits[:50, 0] = 0.1, belief
    loss = Guard(marks, LABELS, [0] * guarded_at_all).loss(
        rows, logits.requires_grad_(), torch.from_numpy(LABELS[rows]), 0.9
    )
    (gradient,) = torch.autograd.grad((loss + 0 * logits[:, 0]).sum(), logits)
    guarded = (rows < 50) & ~np.isin(rows, spared(marks, 0))
    assert (-gradient[:, 0].sign()).tolist() == (push * guarded).tolist()


@pytest.mark.parametrize("shape", [(3, 9, 7, 3), (3, 9, 7, 1), (2, 13, 16)])
def test_the_cosine_transform_is_scipys(shape):
    expected = dctn(noise(*shape), axes=range(1, len(shape)), norm="ortho")
    found = cosine_transform(torch.from_numpy(noise(*shape)))
    np.testing.assert_allclose(found, expected, atol=1e-5)
    np.testing.assert_allclose(cosine_transform(found, inverse=True), noise(*shape), atol=1e-5)
