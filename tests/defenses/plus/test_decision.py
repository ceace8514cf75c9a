"""Which groups are taken for the parts of a catch-all class."""

from itertools import pairwise

import numpy as np
import pytest

from pgrl_mm.defenses.plus.decision import without_catch_alls
from pgrl_mm.defenses.plus.groups import Group

LABELS = np.repeat([0, 1], 100)


def still_accused(sizes, taken_for=0):
    groups = [
        Group(0, np.arange(start, end), np.ones(end - start), np.eye(2)[[taken_for] * (end - start)], 1, 0, "left out")
        for start, end in pairwise(np.cumsum([0, *sizes]))
    ]
    return [group.accused for group in without_catch_alls(groups, LABELS)]


@pytest.mark.parametrize(
    ("sizes", "accused"),
    [([90], True), ([50, 20], True), ([20, 20, 20], True), ([60, 20], False), ([33, 23, 13], False)],
    ids=str,
)
def test_groups_are_excused_only_if_their_class_has_no_body_beside_them(sizes, accused):
    assert still_accused(sizes) == [accused] * len(sizes)


def test_groups_whose_labels_look_false_are_never_excused():
    assert still_accused([33, 33, 23], taken_for=1) == [True] * 3
