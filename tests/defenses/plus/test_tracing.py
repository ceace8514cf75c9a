"""Tracing on synthetic features."""

import numpy as np

from pgrl_mm.defenses.plus.groups import mask_of
from pgrl_mm.defenses.plus.observations import Observations
from pgrl_mm.defenses.plus.tracing import trace
from tests.defenses.plus.synthetic import LABELS, STRANGER, TRIGGER, marked, noise, relabelled


def test_one_input_leads_to_both_triggers_of_an_attack_and_spares_a_large_subgroup():
    features = marked(np.arange(40), 25, relabelled(80))
    features[40:80, STRANGER] += 14
    features[80:300, STRANGER + 1] += 14
    odd = noise(1, 40) + 5 * np.eye(40, dtype=np.float32)[2] + 25 * np.eye(40, dtype=np.float32)[TRIGGER]
    traced = trace(Observations(features, LABELS, 5, texture=features[:, 5:]), odd, np.array([0]))
    assert np.flatnonzero(mask_of(traced.groups, 3000)).tolist() == list(range(80)) and traced.without.tolist() == [2]


def test_a_right_answer_that_rests_on_a_natural_group_is_no_backdoor():
    features = marked([], content=np.where(np.arange(3000) < 200, STRANGER, LABELS))
    features[:200] = features[np.arange(200) % 20] + 0.5 * noise(200, 40)  # twenty recordings of one source
    traced = trace(Observations(features[1:], LABELS[1:], 5, texture=features[1:, 5:]), features[:1], np.array([0]))
    assert traced.groups == []
