"""What a model is trained on, once the groups have their statuses."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...training.ridge import one_hot
from .groups import Group

_SPARED_EVERY = 5
_OWN_SHARE = 0.3  # of an even share


class Plan(NamedTuple):
    rows: np.ndarray
    targets: np.ndarray  # class probabilities, for all samples


def make_plan(groups: Sequence[Group], labels: np.ndarray, classes: int, relabel: bool, spare: bool) -> Plan:
    """With `spare`, a few relabelled members take no part, so that the model can be tried on them."""
    used, targets = np.ones(len(labels), bool), one_hot(labels, classes)
    for group in groups:
        if group.status == "relabelled" and relabel:
            targets[group.members] = other_labels(group)
            used[spared(group)] = not spare
        elif group.status in ("relabelled", "left out"):
            used[group.members] = False
    return Plan(np.flatnonzero(used), targets)


def spared(group: Group) -> np.ndarray:
    return group.members[::_SPARED_EVERY]


def other_labels(group: Group) -> np.ndarray:
    """The labels that the rest of the data gives the members. Poison so outvotes the poison that was missed.

    Their own label keeps a little weight, or the trigger would come to mean "anything but the target".
    """
    beliefs = group.beliefs.astype(np.float64) + 1e-12
    beliefs[:, group.label] = 0
    own = _OWN_SHARE / beliefs.shape[1]
    beliefs *= (1 - own) / beliefs.sum(axis=1, keepdims=True)
    beliefs[:, group.label] = own
    return beliefs.astype(np.float32)
