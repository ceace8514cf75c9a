"""Containing the likely groups that were kept, in a head that was solved for.

Such a group's label is softened as far as the budget allows. A trigger on true labels then no longer outweighs a
sample's content, while a natural subgroup keeps its class. And it gets a second head that has not learned it, so that
the answers which still rest on it can be flagged.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ...networks.flags import Flags
from ...training.head import Head
from ...training.ridge import Fit
from .decision import Standards
from .groups import Group
from .plan import other_labels

_CONFIDENCES = (0.25, 0.32, 0.4, 0.5, 0.65)  # the weight of a softened label; the rest is spread as the classes are
_SOFTENED_FROM = 3.0  # log-odds below a suspicion
_FLAG_RESERVE = 2.0  # standard errors of the flagged share


def softened(head: Head, rows: np.ndarray, groups: Sequence[Group], standards: Standards) -> tuple[Head, list[Group]]:
    """`head` was fitted on `rows`. Also returns the groups, each with the confidence that its label got."""
    fit, (tried, coordinates), changed = head.fit, head.fit.ridge.tried, []
    labels = fit.targets[tried].argmax(axis=1)
    right = fit.left_out(tried, coordinates).argmax(axis=1) == labels
    spent = sum(group.price for group in groups if group.status == "left out" and not group.answered)
    for group in groups:
        places, excess = np.flatnonzero(np.isin(rows, group.members)), group.odds - standards.least_odds
        kept = group.status in ("neutralised", "suspected", "unlikely") and group.may_go and not group.labels_look_false
        budget = (standards.most_cost - spent) * min(1.0, 1 + excess / _SOFTENED_FROM)
        for confidence in _CONFIDENCES if kept and len(places) and budget > 0 else ():
            trial = fit.with_targets(places, _soft_label(fit, group.label, confidence))
            still = trial.left_out(tried, coordinates).argmax(axis=1) == labels
            if (cost := max(0.0, right.mean() - still.mean())) + math.sqrt(cost / len(tried)) <= budget:
                fit, right, spent, group = trial, still, spent + cost, replace(group, confidence=confidence)
                break
        changed.append(group)
    return (head if fit is head.fit else replace(head, fit=fit)), changed


def flag_heads(head: Head, rows: np.ndarray, groups: Sequence[Group], most_flagged: float) -> Flags:
    """Groups get a head in their order, while few enough of the training samples would be flagged."""
    fit, (tried, coordinates) = head.fit, head.fit.ridge.tried
    answers, flagged = fit.left_out(tried, coordinates).argmax(axis=1), np.zeros(len(tried), bool)
    found = []
    for number, group in enumerate(groups, 1):
        places = np.flatnonzero(np.isin(rows, group.members))
        if group.status == "relabelled" or not len(places) or not most_flagged:
            continue
        for targets in _unlearning(fit, group, places):
            second = fit.with_targets(places, targets)
            differs = second.left_out(tried, coordinates).argmax(axis=1) != answers
            share = (more := flagged | ((answers == group.label) & differs)).mean()
            if share + _FLAG_RESERVE * math.sqrt(share / len(more)) <= most_flagged:
                flagged = more
                found.append((number, group.label, *head.for_features(second)))
                break
    features, classes = len(head.scaling.mean), fit.targets.shape[1]
    numbers, labels, kernels, biases = zip(*found, strict=True) if found else [()] * 4
    return Flags(
        np.array(numbers, int),
        np.array(labels, int),
        np.array(kernels, np.float32).reshape(-1, features, classes),
        np.array(biases, np.float32).reshape(-1, classes),
    )


def _unlearning(fit: Fit, group: Group, places: np.ndarray) -> Iterator[np.ndarray]:
    """Targets for the members, from the most thorough on."""
    if group.labels_look_false:
        yield other_labels(group)
    yield from (_soft_label(fit, group.label, each) for each in (0.1, *_CONFIDENCES[:3]) if each < group.confidence)


def _soft_label(fit: Fit, label: int, confidence: float) -> np.ndarray:
    target = (1 - confidence) * fit.targets.mean(axis=0)
    target[label] += confidence
    return target
