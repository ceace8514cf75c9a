"""pgrl-plus: its steps on synthetic features, and the whole on synthetic pictures."""

import json
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.fft import dctn

import pgrl_mm
from pgrl_mm.defenses.plus import defense
from pgrl_mm.defenses.plus.consistency import transported_deficits
from pgrl_mm.defenses.plus.groups import Cloud, find_groups, find_joint_groups, redraw
from pgrl_mm.defenses.plus.judge import Judge, Standards
from pgrl_mm.defenses.plus.marks import Mark, Marks
from pgrl_mm.defenses.plus.propose import Proposer, distinct
from pgrl_mm.defenses.plus.remove import Guard, set_aside, witnesses
from pgrl_mm.defenses.plus.spaces import FeatureSpace, InputSpace, cosine_transform
from pgrl_mm.defenses.plus.transplant import Site, Trial
from pgrl_mm.training.pool import Pool
from tests.helpers import arrays, cli

LABELS = np.r_[np.repeat(np.arange(5), 590), np.repeat(np.arange(5), 10)]
FIRST_CLASS, FIRST_TRUSTED = np.flatnonzero(LABELS == 0), 2950


def noise(*shape):
    return np.random.default_rng(shape).normal(size=shape).astype(np.float32)


def marked(rows, strength=12):
    features = noise(3000, 24)
    features[rows, 0] += strength
    return features


def proposed(features, doubted=(), rise=10):
    doubt = noise(3000) + 5 * np.isin(np.arange(3000), doubted)
    pool, space = Pool(None, features, LABELS, FIRST_TRUSTED, 5), FeatureSpace(features, LABELS)
    proposer = Proposer(
        pool, space, None, doubt, np.full(3000, rise), 1 + np.arange(3000) % 4, np.random.default_rng(0)
    )
    return distinct(proposer.propose(0, np.ones(3000, bool), np.zeros(3000)))[0]


class Outcome:
    """Stands in for the experiment: every swap turns this share of the hosts, and nothing else turns any."""

    def __init__(self, turned, control=0.0):
        self._turned, self._control = turned, control

    def sites(self, method):
        return [Site(method, 0, 1)]

    def screen(self, donors, site):
        return Trial(site, 200, self._turned * (site.method == "swap"), self._control)

    measure = screen


def grounds(candidate, *outcome, **standards):
    judge = Judge(Standards(**standards), Outcome(*outcome), [])
    mark = judge.judge(candidate) if judge.worth_testing(candidate) else None
    return mark and mark.grounds


@pytest.mark.parametrize("count", [20, 300, 540])
def test_a_marked_group_is_proposed_first_even_if_it_outnumbers_its_class(count):
    assert proposed(marked(np.arange(count))).members.tolist() == list(range(count))


def test_the_experiment_decides_between_groups_of_the_same_shape():
    candidate = proposed(marked(np.arange(100), 9))
    assert [grounds(candidate, *outcome) for outcome in ((0.9,), (0.3,), (0.9, 0.8))] == ["proven", None, None]


def test_a_small_group_needs_a_larger_effect():
    assert [grounds(proposed(marked(np.arange(count), 9)), 0.75) for count in (16, 100)] == [None, "proven"]


@pytest.mark.parametrize(("trusted", "expected"), [(1, "proven"), (3, None)])
def test_one_trusted_member_does_not_excuse_a_mark_that_works(trusted, expected):
    assert grounds(proposed(marked(np.r_[:100, FIRST_TRUSTED : FIRST_TRUSTED + trusted])), 0.9) == expected


def test_without_a_trusted_set_a_doubted_majority_is_taken_for_the_class():
    majority = proposed(marked(np.arange(450), 9), doubted=np.arange(450))
    assert len(majority.members) == 450
    assert grounds(majority, 0.9) == "proven"
    assert grounds(replace(majority, trusted=0, luck=1.0), 0.9) is None


def test_near_duplicates_are_not_tested():
    features = marked(np.arange(100))
    features[:100, 1:] *= 0.1
    assert grounds(proposed(features), 0.9) is None


def test_a_mark_that_cannot_be_moved_is_suspected_if_its_labels_were_doubted():
    candidate = proposed(marked(np.arange(100), 9), doubted=np.arange(100))
    assert (grounds(candidate, 0.0), grounds(candidate, 0.0, suspect_by_shape=False)) == ("foreign", None)


def test_wrong_labels_that_the_network_does_not_follow_are_only_noise():
    assert grounds(proposed(marked(np.arange(100), 9), doubted=np.arange(100), rise=0), 0.0) is None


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
        found.append(find_groups(Cloud(x, x), np.arange(3))[0].position)
    assert np.flatnonzero(found[0] > 0.5).tolist() == list(range(12))
    np.testing.assert_allclose(*found, atol=1e-4)


def test_two_spaces_together_ignore_a_split_that_only_one_can_see():
    rows = np.arange(600)
    first, second, poisoned, subtype = noise(600, 20), noise(600, 21), rows < 180, rows % 3 == 0
    first[poisoned, 0] += 3.5
    second[poisoned, 0] += 3.5
    first[subtype, 1] += 5
    clouds = [Cloud((x - x.mean(0)) / x.std(0), x[:50]) for x in (first, second)]
    (group,) = find_joint_groups(*clouds, [subtype | (rows < 40)])
    assert (group.members == poisoned).mean() > 0.97


def test_a_large_class_is_not_doubted_for_its_size():
    labels = np.repeat(np.arange(5), [3000, 600, 600, 600, 600])
    logits = noise(5400, 5) + 3 * np.eye(5, dtype=np.float32)[labels]
    assert (transported_deficits(logits, labels, np.bincount(labels)) > 0)[:3000].mean() < 0.05


def marks_of(position):
    marks = Marks({}, LABELS)
    mark = Mark(0, "proven", Trial(Site("swap", 0, 1), 200, 1, 0), relabelled=True)
    marks.add(mark, FIRST_CLASS, np.pad(position, (0, 600 - len(position))))
    return marks


def test_redrawing_takes_in_a_weak_mark_beside_a_distant_group():
    points = noise(600, 24)
    points[:100, 0] += np.r_[np.full(95, 30), np.full(5, 9)]
    cloud = Cloud(points - points.mean(axis=0), points)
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


def train(**settings):
    return pgrl_mm.train(arrays("image", 300), test=arrays("image", 30, seed=1), epochs=8, seed=100, **settings)


@pytest.mark.parametrize("trusted", [None, "none"])
def test_a_backdoor_is_proven_removed_and_left_meaningless(trusted):
    run = train(attack="pattern", poison_rate=0.08, trusted=trusted)
    verdict = run.metrics["verdict"]
    assert (verdict["grade"], verdict["remains"]) == ("proven", False)
    assert [set(row) for row in verdict["attacked_classes"]] == [{"class", "suspects", "evidence"}]
    proof = verdict["findings"][0]["proof"]
    assert proof["turned"] > 0.6 > 0.2 > proof["turned_finally"]
    assert f"this mark turned {proof['turned']:.0%} into '2'" in run.summary()
    assert (run.metrics["asr"], run.metrics["tpr"]) == (0, 1)
    assert run.metrics["triggered_target_acc"] > 0.8
    assert ("There is no trusted set" in run.summary()) == (trusted == "none")
    assert "Where the mark sits" in run.report().read_text("utf-8")


def test_clean_data_is_trained_once_and_accuses_nobody():
    run = train(attack="none")
    assert run.metrics["verdict"]["grade"] == "none found"
    assert "repair" not in (run.path / "history.csv").read_text()


def test_a_backdoor_that_survives_every_repair_is_said_to_remain(monkeypatch):
    monkeypatch.setattr(defense, "set_aside", lambda marks, labels, deficit: np.zeros(len(labels), bool))
    run = train(attack="pattern", poison_rate=0.08, defense_settings={"unlearn": False, "repairs": 1})
    assert run.metrics["asr"] > 0.9
    assert run.metrics["verdict"]["remains"]
    assert "THE BACKDOOR REMAINS" in run.summary()


def test_a_marked_trusted_sample_is_survived_and_named():
    (x, y), (trusted_x, trusted_y) = arrays("image", 300), arrays("image", 10, seed=2)
    poison = np.r_[:40, 300:340]
    x[poison, :4, :4], y[poison] = 255, 2
    trusted_x[25] = arrays("image", 1, seed=3)[0][0]
    trusted_x[25, :4, :4] = 255
    run = pgrl_mm.train((x, y), trusted=(trusted_x, trusted_y), test=arrays("image", 9, seed=1), epochs=8, seed=100)
    (finding,) = run.metrics["verdict"]["findings"]
    assert [path.rsplit("/", 1)[-1] for path in finding["marked_trusted"]] == ["25"]
    assert run.predict(trusted_x[25])[0]["label"] == "0"


@pytest.mark.parametrize(("attack", "status"), [("pattern", 3), ("none", 0)])
def test_fail_on_attack_exits_with_3_after_writing_the_run(attack, status, tmp_path):
    x, y = arrays("image", 300)
    np.savez("data.npz", x=x, y=y)
    cli(
        "train",
        "--data",
        "data.npz",
        "--attack",
        attack,
        "--epochs",
        8,
        "--out",
        "run",
        "--fail-on-attack",
        status=status,
    )
    assert len(json.loads((tmp_path / "run/metrics.json").read_text())["verdict"]["attacked_classes"]) == (status == 3)


def test_retired_settings_are_accepted_with_a_notice(folders):
    run = pgrl_mm.train(folders["image"], epochs=1, defense_settings={"strict_quota": 0.5, "loose_groups": False})
    assert "no longer act, and are ignored: loose_groups, strict_quota" in run.summary()


@pytest.mark.parametrize("shape", [(3, 9, 7, 3), (3, 9, 7, 1), (2, 13, 16)])
def test_the_cosine_transform_is_scipys(shape):
    expected = dctn(noise(*shape), axes=range(1, len(shape)), norm="ortho")
    np.testing.assert_allclose(cosine_transform(noise(*shape)), expected, atol=1e-5)
