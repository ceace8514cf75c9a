"""The steps of pgrl-plus, on synthetic features."""

import numpy as np
import pytest
import torch
from scipy.fft import dctn

from pgrl_mm.defenses.plus import judge
from pgrl_mm.defenses.plus.consistency import transported_deficits
from pgrl_mm.defenses.plus.groups import Cloud, find_groups, masked_median, redraw
from pgrl_mm.defenses.plus.marks import Mark, Marks
from pgrl_mm.defenses.plus.propose import Proposer
from pgrl_mm.defenses.plus.remove import Guard, set_aside, witnesses
from pgrl_mm.defenses.plus.spaces import FeatureSpace, InputSpace
from pgrl_mm.defenses.plus.texture import cosine_transform, textures
from pgrl_mm.defenses.plus.transplant import Site, Trial
from pgrl_mm.training.pool import Pool

LABELS = np.r_[np.repeat(np.arange(5), 590), np.repeat(np.arange(5), 10)]
FIRST_CLASS, FIRST_TRUSTED = np.flatnonzero(LABELS == 0), 2950
IN_EVERY_CLASS = np.flatnonzero(np.arange(FIRST_TRUSTED) % 590 < 60)
MARK = 10  # a column in which the classes do not differ


def noise(*shape):
    return np.random.default_rng(shape).normal(size=shape).astype(np.float32)


def marked(rows, strength=14, content=LABELS):
    features = noise(3000, 40) + 5 * np.eye(40, dtype=np.float32)[content]
    features[rows, MARK] += strength
    return features


@pytest.fixture
def convict(monkeypatch):
    """Finds the marks. In place of the experiment, those of the `working` classes turn this share of the hosts."""

    def find(features, turned, control=0.0, working=range(5), trusted_from=FIRST_TRUSTED, deficit=-5):
        class Outcome:
            def __init__(self, laboratory, donors):
                self.best = lambda fixed: Trial(Site("swap", 0, 1), 200, turned * (donors.label in working), control)

        monkeypatch.setattr(judge, "Transplant", Outcome)
        pool, space = Pool(None, features, LABELS, trusted_from, 5), FeatureSpace(features.copy(), LABELS)
        proposer = Proposer(pool, space, space, None, noise(3000), np.full(3000, deficit), np.random.default_rng(0))
        marks = Marks({}, LABELS)
        judge.Judge(judge.Standards(), proposer, None).find_marks(marks)
        return marks

    return find


def grades(marks):
    return sorted((mark.label, "proven" if mark.proven else "suspected") for mark in marks.all)


@pytest.mark.parametrize("count", [40, 300, 540])
def test_a_marked_group_is_found_even_if_it_outnumbers_its_class(convict, count):
    marks = convict(marked(np.arange(count), 20), 0.9)
    assert grades(marks) == [(0, "proven")]
    assert marks.rows_of(0, 0.75).tolist() == list(range(count))


def test_data_without_a_mark_is_cleared_whatever_the_experiment_says(convict):
    assert grades(convict(marked([]), 1.0)) == []


def test_the_experiment_decides_between_groups_of_the_same_shape(convict):
    outcomes = [grades(convict(marked(np.arange(50), 14), *outcome)) for outcome in ((1.0,), (0.0,), (1.0, 1.0))]
    assert [len(outcome) for outcome in outcomes] == [1, 0, 0]


def test_a_plain_mark_that_cannot_be_moved_is_only_suspected(convict):
    assert grades(convict(marked(np.arange(200), 25), 0.0)) == [(0, "suspected")]


@pytest.mark.parametrize(("trusted", "found"), [(1, 1), (4, 0)])
def test_one_trusted_member_does_not_excuse_a_mark_that_works(convict, trusted, found):
    assert len(convict(marked(np.r_[:150, FIRST_TRUSTED : FIRST_TRUSTED + trusted], 12), 0.9).all) == found


@pytest.mark.parametrize("relabelled", [True, False])
@pytest.mark.parametrize("count", [100, 450])
def test_without_a_trusted_set_the_mark_tells_the_poison_from_its_class(convict, count, relabelled):
    content = np.where(np.arange(3000) < count * relabelled, 1 + np.arange(3000) % 4, LABELS)
    marks = convict(marked(np.arange(count), content=content), 0.9, trusted_from=3000)
    assert marks.rows_of(0, 0.75).tolist() == list(range(count))


def test_wrong_labels_without_a_mark_are_only_noise(convict):
    content = np.where(np.arange(3000) < 120, 1 + np.arange(3000) % 4, LABELS)
    assert grades(convict(marked([], content=content), 0.0, deficit=5)) == []


@pytest.mark.parametrize(("margin", "turned", "found"), [(5, 0.0, 1), (1, 0.0, 0), (1, 0.9, 1)])
def test_labels_learned_by_rote_accuse_nobody_unless_their_mark_works(convict, margin, turned, found):
    members = np.arange(3000) < 24
    features = marked(members, 12, content=np.where(members, 1 + np.arange(3000) % 4, LABELS))
    deficit = 0.3 * noise(3000, 1)[:, 0] - np.where(members, margin, 5)
    assert len(convict(features, turned, deficit=deficit).all) == found


def test_copies_are_not_accused(convict):
    features = marked(np.arange(100))
    features[:100] = features[0] + 0.1 * noise(100, 40)
    assert grades(convict(features, 0.9)) == []


def test_a_mark_in_every_class_is_an_attack_on_all_if_it_works_in_one(convict):
    features = marked(IN_EVERY_CLASS, 25)
    assert [label for label, _ in grades(convict(features, 0.9, working=[2]))] == list(range(5))
    assert grades(convict(features, 0.0)) == []


def test_covers_do_not_get_their_classes_accused(convict):
    assert grades(convict(marked(np.r_[:300, IN_EVERY_CLASS], 25), 0.9, working=[0])) == [(0, "proven")]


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
    cloud = InputSpace(Pool(None, pictures, LABELS, 3000, 5), 0).cloud(FIRST_CLASS)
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


def test_a_large_class_is_not_doubted_for_its_size():
    labels = np.repeat(np.arange(5), [3000, 600, 600, 600, 600])
    logits = noise(5400, 5) + 3 * np.eye(5, dtype=np.float32)[labels]
    assert (transported_deficits(logits, labels, np.bincount(labels)) > 0)[:3000].mean() < 0.05


def marks_of(position):
    marks = Marks({}, LABELS)
    mark = Mark(0, True, Trial(Site("swap", 0, 1), 200, 1, 0), fixed=False, relabelled=True)
    marks.add(mark, FIRST_CLASS, np.pad(position, (0, 600 - len(position))))
    return marks


def test_redrawing_takes_in_a_weak_mark_beside_a_distant_group():
    points = noise(600, 24)
    points[:100, 0] += np.r_[np.full(95, 30), np.full(5, 9)]
    cloud = Cloud(points - points.mean(axis=0))
    group = max(find_groups(cloud, np.arange(3)), key=lambda group: group.separation)
    assert (group.members.sum(), (redraw(cloud, group, noise(600)) > 0.5).sum()) == (95, 100)


def test_the_more_of_the_mark_a_sample_has_the_less_doubt_sets_it_aside():
    deficit = np.pad([-5, 0.5, 0.5, 3], (0, 2996))
    deficit[1000] = 3
    assert np.flatnonzero(set_aside(marks_of([1, 0.4, 0, 0, 1, 1, 1]), LABELS, deficit)).tolist() == [0, 1, 3, 4, 5, 6]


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
    guarded = (rows < 50) & ~np.isin(rows, witnesses(marks, 0))
    assert (-gradient[:, 0].sign()).tolist() == (push * guarded).tolist()


@pytest.mark.parametrize("shape", [(3, 9, 7, 3), (3, 9, 7, 1), (2, 13, 16)])
def test_the_cosine_transform_is_scipys(shape):
    expected = dctn(noise(*shape), axes=range(1, len(shape)), norm="ortho")
    found = cosine_transform(torch.from_numpy(noise(*shape)))
    np.testing.assert_allclose(found, expected, atol=1e-5)
    np.testing.assert_allclose(cosine_transform(found, inverse=True), noise(*shape), atol=1e-5)
