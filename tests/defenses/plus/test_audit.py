"""The audit as a whole, on synthetic features."""

from dataclasses import replace

import numpy as np
import pytest

from pgrl_mm.defenses.plus.audit import Audit, audit
from pgrl_mm.defenses.plus.evidence import fitted
from pgrl_mm.defenses.plus.many_targets import groups_with_one_trigger
from pgrl_mm.defenses.plus.observations import Observations
from pgrl_mm.defenses.plus.scorer import Scorer
from pgrl_mm.defenses.plus.signs import SIGNS
from tests.defenses.plus.synthetic import (
    FIRST_TRUSTED,
    IN_EVERY_CLASS,
    LABELS,
    STRANGER,
    accused,
    audited,
    marked,
    noise,
    relabelled,
    removed,
    rows,
)


@pytest.mark.parametrize("count", [20, 100, 450])
def test_false_labels_under_a_trigger_go_at_any_price_even_if_they_outnumber_their_class(count):
    result = audited(marked(np.arange(count), content=relabelled(count)))
    assert accused(result) == [(0, "relabelled")]
    assert removed(result)[:count] == list(range(count)) and len(removed(result)) <= count + 3
    assert (result.groups[0].beliefs.argmax(axis=1)[:count] == relabelled(count)[:count]).mean() > 0.9


def test_data_without_a_trigger_is_cleared():
    assert accused(audited(marked([]))) == []


def test_a_part_of_a_catch_all_class_is_not_removed():
    result = audited(marked([], content=np.where(np.arange(3000) < 200, STRANGER, LABELS)))
    assert np.isin(result.groups[0].members, np.arange(200)).mean() > 0.9  # it is found
    assert removed(result) == []


def test_wrong_labels_without_a_trigger_are_only_noise():
    result = audited(marked([], content=relabelled(120)))
    assert accused(result) == []
    assert (result.likely[:120] == relabelled(120)[:120]).mean() > 0.95 and (result.deficit[:120] > 0).all()


def test_a_trigger_on_true_labels_is_left_out_and_its_labels_are_not_called_false():
    result = audited(marked(np.arange(150), 25))
    assert accused(result) == [(0, "left out")] and removed(result) == list(range(150))


@pytest.mark.parametrize(("trusted", "found"), [(1, 1), (10, 0)])
def test_trusted_members_excuse_a_group_but_one_does_not(trusted, found):
    features = marked(np.r_[:60, FIRST_TRUSTED : FIRST_TRUSTED + trusted], 25)
    assert len(accused(audited(features, trusted=np.arange(3000) >= FIRST_TRUSTED))) == found


@pytest.mark.parametrize("count", [6, 12, 100])
def test_a_group_that_was_vouched_for_is_never_accused_again(count):
    features = marked(np.arange(count), 25, relabelled(count))
    assert accused(audited(features))
    result = audited(features, vouched=np.arange(3000) < count)
    assert accused(result) == [] and all(group.members.min() >= count for group in result.groups)


def test_near_copies_count_once():
    features = marked(np.arange(100), content=relabelled(100))
    features[:100] = features[np.arange(100) % 3] + 0.1 * noise(100, 40)
    assert accused(audited(features)) == []


def test_exact_copies_share_the_fate_of_their_original():
    features = marked(np.arange(60), content=relabelled(60))
    features[60:80] = features[:20]
    result = audited(features)
    assert removed(result) == list(range(80)) and np.flatnonzero(result.faults.copies).tolist() == list(range(60, 80))


@pytest.mark.parametrize("kind", ["identical", "blank", "nearly alike"])
def test_ten_odd_samples_do_not_get_the_body_of_their_class_removed(kind):
    labels = np.repeat(np.arange(5), 50)
    features = marked([], content=labels)
    features[:10] = 20 * noise(40) + 0.05 * noise(10, 40) * (kind != "identical")
    result = audited(features, labels, blank=(np.arange(250) < 10) & (kind == "blank"))
    assert not set(removed(result)) - set(range(10))
    assert (result.faults.blank | result.faults.copies).sum() == {"identical": 9, "blank": 10}.get(kind, 0)


def test_labels_are_not_called_false_by_classes_too_small_to_judge_and_those_are_named():
    labels = np.repeat([0, 1, 2], [200, 4, 4])
    result = audited(
        marked(np.arange(120), 25, np.r_[1 + np.arange(120) % 2, labels[120:]]), labels, {"least_odds": -50}
    )
    assert accused(result) and not any(group.status == "relabelled" for group in result.groups)
    assert result.too_small == [1, 2]


def test_a_trigger_that_sends_each_class_to_the_next_is_an_attack_on_all():
    content = LABELS.copy()
    content[IN_EVERY_CLASS] = (content[IN_EVERY_CLASS] - 1) % 5
    assert np.isin(IN_EVERY_CLASS, removed(audited(marked(IN_EVERY_CLASS, content=content)))).mean() > 0.95


def test_a_planted_trigger_does_not_convict_a_costly_subgroup_of_another_class():
    content = relabelled(100)
    content[600:800] = STRANGER
    assert removed(audited(marked(np.arange(100), content=content))) == list(range(100))


def test_a_second_trigger_is_found_once_the_first_is_out_of_the_way():
    features = marked(np.arange(100), 25, relabelled(140))
    features[100:140, STRANGER] += 10
    assert set(removed(audited(features))) >= set(range(140))


def test_covers_neither_hide_the_poison_nor_get_their_classes_accused():
    result = audited(marked(np.r_[:200, IN_EVERY_CLASS], content=relabelled(200)))
    assert accused(result) == [(0, "relabelled")] and removed(result) == list(range(200))


def test_covers_in_one_victim_class_are_not_poison():
    content = np.where(np.arange(3000) < 100, 1, LABELS)
    result = audited(marked(np.r_[:100, 590:650], 25, content))
    assert accused(result) == [(0, "relabelled")] and removed(result) == list(range(100))


@pytest.mark.parametrize(("classes", "size", "poisoned"), [(12, 14, 6), (3, 25_000, 600)])
def test_a_group_spans_its_class_whatever_its_size(classes, size, poisoned):
    labels = np.repeat(np.arange(classes), [size] + [min(size, 1000)] * (classes - 1))
    poison = np.sort(np.random.default_rng(100).permutation(size)[:poisoned])
    content = labels.copy()
    content[poison] = 1 + np.arange(poisoned) % (classes - 1)
    features = noise(len(labels), 40) + 8 * np.eye(40, dtype=np.float32)[content]
    features[poison, 30:] += 8
    result = audit(Observations(features, labels, classes))
    assert result.groups[0].removed and result.groups[0].members.tolist() == poison.tolist()


def test_an_audit_survives_a_checkpoint():
    result = audited(marked(np.arange(20), content=relabelled(20)))
    again = Audit.from_arrays(result.to_arrays())
    assert [(g.status, g.terms) for g in again.groups] == [(g.status, g.terms) for g in result.groups]
    np.testing.assert_array_equal(again.scores(), result.scores())


@pytest.mark.parametrize("poisoned", [360, 480])
def test_the_clean_rest_is_not_taken_for_poison_that_is_most_of_its_class(poisoned):
    features = marked(np.arange(poisoned))
    features[:poisoned, 0] -= 4  # the trigger drowns the content, so neither side vouches for the other
    texture = np.random.default_rng(100).normal(size=(3000, 12)).astype(np.float32)
    texture[:poisoned, 0] += 8
    groups = [group for group in audit(Observations(features, LABELS, 5, texture=texture)).groups if group.accused]
    (members,) = (group.members for group in groups)
    assert (members < poisoned).sum() == poisoned and len(members) < poisoned + 10


def test_the_body_of_a_class_stays_when_its_remainder_is_poison():
    labels = np.repeat([0, 1], [212, 200])
    features = marked(np.arange(12), 40, np.where(np.arange(412) < 12, 1, labels))
    features[12:212, :] *= 0.3  # a tight class lies far from the other in every way
    assert removed(audited(features, labels)) == list(range(12))


@pytest.mark.parametrize("fit", ["without_edits", "with_edits"])
def test_each_weight_points_the_way_of_its_sign(fit):
    assert all(weight * SIGNS[name][1] > 0 for name, weight in fitted()[fit].items() if name != "prior")


@pytest.mark.parametrize(("answer", "status"), [("false_labels", "relabelled"), ("planted", "left out")])
def test_an_accusation_is_obeyed_at_any_price_with_the_few_that_complete_it(answer, status):
    features = marked(np.arange(80), content=relabelled(80 * (answer == "false_labels")))
    result = audited(features, standards={"least_odds": 50}, **{answer: rows(*range(60))})
    assert accused(result) == [(0, status)] and removed(result) == list(range(80))


def test_an_accusation_of_a_few_leads_to_their_like_but_lowers_no_bar():
    poison = marked(np.arange(80), content=relabelled(80))
    assert removed(audited(poison, false_labels=rows(0, 1, 2))) == list(range(80))
    subgroup = marked(np.arange(200), 6)
    assert removed(audited(subgroup)) == []
    assert removed(audited(subgroup, planted=rows(0, 1, 2))) == [0, 1, 2]


def test_frames_that_are_known_to_be_near_copies_count_once():
    features = marked(np.arange(30), 25, relabelled(30))
    assert accused(audited(features))
    assert accused(audited(features, copies=np.where(rows(*range(30)), np.arange(3000) % 3, np.arange(3000)))) == []


def test_one_wild_row_does_not_blind_the_audit():
    features = marked(np.arange(60), content=relabelled(60))
    features[2000] *= 100
    assert removed(audit(Observations(features, LABELS, 5))) == list(range(60))


def test_one_trigger_with_many_targets_is_found_across_the_classes():
    content = LABELS.copy()
    content[IN_EVERY_CLASS] = (LABELS[IN_EVERY_CLASS] - 1) % 5

    def found(features):
        groups = groups_with_one_trigger(Scorer(Observations(features, LABELS, 5), smallest_group=6))
        return sorted(row for group in groups for row in group.members.tolist())

    assert found(marked(IN_EVERY_CLASS, content=content)) == IN_EVERY_CLASS.tolist()
    assert found(marked([], content=content)) == []  # wrong labels without a trigger
    garbled = marked(IN_EVERY_CLASS)
    garbled[IN_EVERY_CLASS, :5] = noise(300, 5)
    assert found(garbled) == []


def test_true_labels_are_not_called_false_because_their_class_is_small_without_them():
    features = noise(3000, 40) + 2 * np.eye(40, dtype=np.float32)[LABELS]
    scorer = Scorer(Observations(features, LABELS, 5), smallest_group=6)
    group = scorer.priced(np.arange(500), np.arange(0))
    assert group.labels_look_false and not group.may_be_false


def test_a_question_of_an_earlier_audit_stands():
    first, clean = audited(marked(np.arange(60))), audited(marked([]))
    first = first._replace(groups=[replace(first.groups[0], status="suspected")])
    assert accused(clean) == [] and accused(clean.with_doubts_of(first)) == [(0, "suspected")]
    assert accused(first.with_doubts_of(first)) == [(0, "suspected")]


def test_only_a_class_that_lost_a_group_on_its_evidence_gets_a_higher_prior():
    features = marked(np.arange(40), 25, relabelled(80))
    features[40:80, STRANGER] += 14
    first, second = (group.terms["prior"] for group in audited(features).groups[:2])
    _, beside_an_answer = audited(features, false_labels=np.arange(3000) < 40).groups[:2]
    assert abs(second - first) == pytest.approx(1) and beside_an_answer.terms["prior"] == min(first, second)
