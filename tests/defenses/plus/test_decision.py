"""The rule, and the evidence of trusted samples and of edits."""

from dataclasses import replace

import numpy as np
import pytest

from pgrl_mm.defenses.plus.decision import Standards, decide
from pgrl_mm.defenses.plus.edits import EditLikeness
from pgrl_mm.defenses.plus.evidence import TrustedSamples
from pgrl_mm.defenses.plus.groups import Group
from pgrl_mm.defenses.plus.observations import Edits, Observations
from tests.defenses.plus.synthetic import FIRST_CLASS, FIRST_TRUSTED, LABELS, STRANGER, TRIGGER, audited, marked, noise

AT_RANDOM = np.arange(3000) >= FIRST_TRUSTED


@pytest.mark.parametrize(
    ("odds", "price", "false", "status"),
    [
        (0.1, 0.01, True, "relabelled"),
        (0.1, 0.01, False, "left out"),
        (0.1, 0.02, True, "suspected"),
        (4, 0.4, False, "left out"),
        (-2.9, 0.2, False, "suspected"),
        (-3.1, 0.2, False, "unlikely"),
        (-0.4, 0.01, True, "suspected"),
        (-0.6, 0.01, True, "unlikely"),
        (-1, 0, False, "unlikely"),
    ],
)
def test_the_higher_the_price_the_wider_the_band_in_which_a_person_is_asked(odds, price, false, status):
    group = Group(0, np.arange(20), np.ones(20), np.zeros((20, 6)), {"prior": odds}, price, may_be_false=false)
    assert decide(group, Standards()).status == status


def trusted_term(members, trusted=AT_RANDOM, points=None):
    evidence = TrustedSamples(marked([]) if points is None else points, LABELS, trusted)
    return evidence.term(members, FIRST_CLASS).get("trusted")


def test_trusted_samples_count_both_ways_and_within_a_bound():
    small, large, most = (trusted_term(np.arange(count)) for count in (15, 150, 550))
    assert 0 <= small < 0.2 and 2 < large < 3 and large < most <= 5
    assert trusted_term(np.r_[:150, FIRST_TRUSTED : FIRST_TRUSTED + 3]) < -5
    assert trusted_term(np.arange(150), np.zeros(3000, bool)) is None


def test_trusted_samples_from_one_source_say_little():
    points = marked([])
    points[AT_RANDOM, STRANGER] += 5
    assert trusted_term(np.arange(300), points=points) < trusted_term(np.arange(300)) / 3
    alike = marked([])
    alike[AT_RANDOM, 5:] *= 0.7
    assert trusted_term(np.arange(300), points=alike) == 0


def test_a_group_is_like_an_edit_only_along_the_way_of_the_edits():
    features, changes = marked(np.arange(100)), noise(200, 40) + 3 * np.eye(40, dtype=np.float32)[TRIGGER]
    features[100:200, STRANGER] += 14
    seen = Observations(
        features, LABELS, 5, texture=features, edits=lambda: Edits(np.arange(200) % 5, changes, changes)
    )
    planted, natural = (EditLikeness(seen).of(np.arange(start, start + 100), np.arange(200, 590)) for start in (0, 100))
    assert min(planted) > 0.8 and max(map(abs, natural)) < 0.2
    assert max(EditLikeness(seen).of(np.arange(200, 590), np.arange(100))) < -0.8  # the clean side of the cut
    assert EditLikeness(replace(seen, labels=1 - (LABELS == 0))).of(np.arange(100), np.arange(200, 590))[0] > 0.8


def test_samples_are_edited_only_where_a_group_is_in_doubt():
    calls = []

    def edits():
        calls.append(1)
        return Edits(np.arange(200) % 5, noise(200, 40), noise(200, 35))

    assert not any("edit" in group.terms for group in audited(marked([]), edits=edits).groups) and not calls
    assert "edit" in audited(marked(np.arange(150), 25), edits=edits).groups[0].terms and calls == [1]
