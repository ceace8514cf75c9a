"""Softened labels and flags, on synthetic features."""

from dataclasses import replace

import numpy as np
import pytest

from pgrl_mm.defenses.plus.containment import flag_heads, softened
from pgrl_mm.defenses.plus.decision import Standards
from pgrl_mm.defenses.plus.groups import Group
from pgrl_mm.training.head import Head
from pgrl_mm.training.ridge import one_hot
from tests.defenses.plus.synthetic import LABELS, TRIGGER, marked, noise, relabelled

EVERYTHING, CLASSES = np.arange(3000), np.arange(500) % 5


def head_and_group(features, content, count):
    group = Group(0, np.arange(count), np.ones(count), one_hot(content[:count], 5), 1.0, 0.0, "suspected")
    return Head.solve(features, one_hot(LABELS, 5)), group


def inputs(triggered, content=1.0):
    return noise(500, 40) + content * 5 * one_hot(CLASSES, 40) + 14 * triggered * np.eye(40)[TRIGGER]


@pytest.mark.parametrize(("most_flagged", "stopped"), [(0.05, True), (0.01, False)])
def test_answers_that_rest_on_a_kept_group_are_flagged_if_the_bound_allows(most_flagged, stopped):
    head, group = head_and_group(marked(np.arange(90), content=relabelled(90)), relabelled(90), 90)
    flags = flag_heads(head, EVERYTHING, [group], most_flagged)
    answers = head.scores(triggered := inputs(True)).argmax(axis=1)
    hit = (answers == 0) & (CLASSES != 0)
    assert hit.sum() > 300 and ((flags.of(triggered, answers)[hit] == 1).mean() > 0.95) == stopped
    assert flags.of(inputs(False), head.scores(inputs(False)).argmax(axis=1)).astype(bool).mean() <= most_flagged


def test_a_softened_label_ends_a_backdoor_on_true_labels_and_keeps_the_group_its_class():
    features = marked(np.arange(200))
    features[:200, 0] -= 2  # the trigger drowns some of the content, so the model leans on it
    head, group = head_and_group(features, LABELS, 200)
    gentler, (changed,) = softened(head, EVERYTHING, [group], Standards(most_cost=0.02))
    before, after = (each.scores(inputs(True, 0.6)).argmax(axis=1) == 0 for each in (head, gentler))
    assert after[CLASSES != 0].mean() < 0.15 < 0.5 < before[CLASSES != 0].mean()
    assert changed.confidence < 1 and after[CLASSES == 0].mean() > 0.7
    assert softened(head, EVERYTHING, [replace(group, status="unlikely")], Standards())[0] is head
