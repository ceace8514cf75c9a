"""What is done with each group: the more a mistake would cost, the surer we must be."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...options import Count, Options, Share
from ..base import Status
from .groups import Group

_FALSE_MARGIN, PROOF_MARGIN, _SECOND_TRIGGER = 0.7, 2.0, 2.0  # of log-odds
_NEAR_MISS = 1.0  # likewise
_ODDS_OF_FEW = 18.0  # over their number: a search finds a few odd samples in any class
_SMALL_PRICE = 0.02  # beyond this, the odds must rise with the root of the price
_MOST_OF_A_CLASS = 0.75
_LINKED = 0.3  # of a group's members, among another's covers


class Standards(Options):
    least_odds: float = 0.0  # the log-odds from which a group is suspected
    least_effect: Share = 0.6  # the share of hosts that a trigger must turn, beyond the control's, to be proven
    smallest_group: Count = 4  # copies count once
    most_cost: Share = 0.01  # the accuracy that all groups together may cost, unless their labels are shown false


def decide(groups: Sequence[Group], standards: Standards, samples: int) -> list[Group]:
    """The same groups with a status, the likeliest first. One that is already removed keeps its status."""
    ranked = sorted(groups, key=lambda group: -group.odds)
    attacked = {g.label for g in ranked if g.removed and g.odds - standards.least_odds >= PROOF_MARGIN}

    def excess(group: Group) -> float:
        """Its log-odds beyond the bar. That is lower in a class that has lost a group, since attacks mix triggers."""
        return group.odds - standards.least_odds + _SECOND_TRIGGER * (group.label in attacked)

    false = [group for group in ranked if group.status == "relabelled"]
    for group in ranked:
        if not group.removed and _has_false_labels(group, false, excess(group)):
            false.append(group)

    mislabelled = [group for group in ranked if group.labels_look_false and excess(group) >= 0]

    def status(group: Group) -> Status:
        if group in false or group.removed:
            return "relabelled" if group in false else group.status
        # Samples that bear the trigger of false labels under their own, true ones are covers, not poison.
        covers = not group.labels_look_false and any(_share_a_trigger(group, other) for other in mislabelled)
        if covers:
            return "unlikely"
        if excess(group) < 0:
            # Flags cannot contain a large group, so a person is asked about a near miss.
            near_miss = group.odds >= standards.least_odds - _NEAR_MISS and group.price > _SMALL_PRICE
            return "suspected" if near_miss else "unlikely"
        if not group.may_go:
            return "suspected"
        return "neutralised" if group.signal is not None and not group.labels_look_false else "left out"

    return within_budget([replace(group, status=status(group)) for group in ranked], standards, samples)


def within_budget(groups: Sequence[Group], standards: Standards, samples: int) -> list[Group]:
    """Groups whose labels may be true share one budget, in their order. Those that exceed it are kept."""
    spent, decided = 0.0, []
    for group in groups:
        if group.status in ("left out", "neutralised") and not group.answered:
            total = spent + group.price * (group.status == "left out" or group.price_is_measured)
            if is_affordable(total, standards, samples):
                spent = total
            else:
                group = replace(group, status="suspected")
        decided.append(group)
    return decided


def without_catch_alls(groups: Sequence[Group], labels: np.ndarray) -> list[Group]:
    """A class that falls into distinct groups with true labels is made of them, and none was planted.

    What is left of it must be little. Or it is just one more part, which the groups outweigh even without the largest.
    """
    parts = [g for g in groups if g.accused and not (g.labels_look_false or g.answered or g.signal is not None)]

    def is_a_part(group: Group) -> bool:
        sizes = [len(part.members) for part in parts if part.label == group.label]
        whole, found = (labels == group.label).sum(), sum(sizes)
        if group not in parts or len(sizes) < 2:
            return False
        return bool(found > _MOST_OF_A_CLASS * whole or found - max(sizes) > whole - found)

    return [replace(group, status="unlikely") if is_a_part(group) else group for group in groups]


def is_affordable(price: float, standards: Standards, samples: int) -> bool:
    """A price counts a few samples, so one standard error is kept in reserve."""
    return price + math.sqrt(price / samples) <= standards.most_cost


def _has_false_labels(group: Group, convicted: Sequence[Group], excess: float) -> bool:
    # One attack may send several triggers to one class, or one trigger to several.
    known = any(other.label == group.label or _share_a_trigger(group, other) for other in convicted)
    margin = max(_FALSE_MARGIN, _ODDS_OF_FEW / len(group.members)) / (1 + known)
    needed = margin + math.log(max(1, group.price / _SMALL_PRICE)) / 2
    return group.may_be_false and group.may_go and excess >= needed


def _share_a_trigger(first: Group, second: Group) -> bool:
    return any(
        np.isin(one.members, other.covers).mean() >= _LINKED for one, other in ((first, second), (second, first))
    )
