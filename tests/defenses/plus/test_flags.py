"""Flags, on synthetic features."""

from dataclasses import replace

import numpy as np
import pytest

from pgrl_mm.defenses.plus.findings import flag_heads
from pgrl_mm.defenses.plus.groups import Group
from pgrl_mm.training.head import Head
from pgrl_mm.training.ridge import one_hot
from tests.defenses.plus.synthetic import LABELS, TRIGGER, marked, noise, relabelled

EVERYTHING, CLASSES = np.arange(3000), np.arange(500) % 5


@pytest.mark.parametrize(("count", "false"), [(90, True), (400, True), (400, False)])
def test_answers_that_rest_on_a_suspected_group_are_flagged_however_large_it_is(count, false):
    content = relabelled(count * false)
    features = marked(np.arange(count), content=content)
    features[:count, 0] -= 4 * (not false)  # the trigger drowns the content, so the model leans on it
    group = Group(0, np.arange(count), np.ones(count), one_hot(content[:count], 5), {}, 0, "suspected", false)
    head = Head.solve(features, one_hot(LABELS, 5))
    flags = flag_heads(head, EVERYTHING, [replace(group, status="unlikely"), group])
    ordinary = noise(500, 40) + 5 * one_hot(CLASSES, 40)
    triggered = ordinary - 2 * one_hot(CLASSES, 40) + 14 * np.eye(40)[TRIGGER]
    answers = head.scores(triggered).argmax(axis=1)
    hit = (answers == 0) & (CLASSES != 0)
    assert hit.sum() > 300 and (flags.of(triggered, answers)[hit] == 2).mean() > 0.9
    assert flags.of(ordinary, head.scores(ordinary).argmax(axis=1)).astype(bool).mean() <= 0.02
