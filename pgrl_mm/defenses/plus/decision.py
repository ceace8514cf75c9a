"""The one rule: the more it would cost to lose an innocent group, the surer we must be. And the plan that follows."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...options import Count, Options
from ...training.ridge import one_hot
from .groups import Group

_SMALL_PRICE, _NEAR_MISS = 0.01, 0.5  # an accuracy, and log-odds
_OWN_SHARE = 0.3  # of an even share


class Standards(Options):
    least_odds: float = 0.0  # the log-odds from which a group goes, if its price is small
    smallest_group: Count = 6  # copies count once


class TrainingPlan(NamedTuple):
    rows: np.ndarray
    targets: np.ndarray  # class probabilities, for all samples


def stake(price: float) -> float:
    """What rides on a group, in log-odds. A costly one is a loss if it is innocent, and a danger if it is not."""
    return math.log(max(1, price / _SMALL_PRICE))


def decide(group: Group, standards: Standards) -> Group:
    """The group with its status. It goes if its odds exceed its stake, and a person is asked if they are within it."""
    odds = group.odds - standards.least_odds
    if odds >= stake(group.price):
        return replace(group, status="relabelled" if group.may_be_false else "left out")
    return replace(group, status="suspected" if odds > -max(stake(group.price), _NEAR_MISS) else "unlikely")


def make_plan(groups: Sequence[Group], labels: np.ndarray, classes: int, relabel: bool = True) -> TrainingPlan:
    """What a model is trained on. Without `relabel`, false labels are only left out."""
    used, targets = np.ones(len(labels), bool), one_hot(labels, classes)
    for group in groups:
        if group.status == "relabelled" and relabel:
            targets[group.members] = other_labels(group)
        elif group.removed:
            used[group.members] = False
    return TrainingPlan(np.flatnonzero(used), targets)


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
