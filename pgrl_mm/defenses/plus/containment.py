"""Containing the likely groups that were kept, in a head that was solved for.

A suspected group's label is softened as far as the budget allows. A trigger on true labels then no longer outweighs a
sample's content, while a natural subgroup keeps its class. Each likely group gets a second head that has not learned
it, so that the answers which still rest on it can be flagged.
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
_FLAGGED_FROM, _FULL_BOUND_FROM = -2.5, -1.0  # log-odds
_LESSER_BOUND = 0.6  # most clean sets have groups below those odds, and should not be flagged up to the bound
_TOLERANCE = 0.25  # of a score that is 1 for a clear case
_FLAG_RESERVE = 2.0  # standard errors of the flagged share


def softened(head: Head, rows: np.ndarray, groups: Sequence[Group], standards: Standards) -> tuple[Head, list[Group]]:
    """`head` was fitted on `rows`. Also returns the groups, each with the confidence that its label got."""
    fit, (tried, coordinates), changed = head.fit, head.fit.ridge.tried, []
    labels = fit.targets[tried].argmax(axis=1)
    right = fit.left_out(tried, coordinates).argmax(axis=1) == labels
    budget = standards.most_cost - sum(g.price for g in groups if g.status == "left out" and not g.answered)
    for group in groups:
        places = np.flatnonzero(np.isin(rows, group.members))
        kept = group.status in ("neutralised", "suspected") and group.may_go and len(places)
        for confidence in _CONFIDENCES if kept else ():
            trial = fit.with_targets(places, _soft_label(fit, group.label, confidence))
            cost = (right & (trial.left_out(tried, coordinates).argmax(axis=1) != labels)).mean()
            if cost + math.sqrt(cost / len(tried)) <= budget:
                fit, group = trial, replace(group, confidence=confidence)
                break
        changed.append(group)
    return (head if fit is head.fit else replace(head, fit=fit)), changed


def flag_heads(head: Head, rows: np.ndarray, groups: Sequence[Group], most_flagged: float) -> Flags:
    """Groups get a head in their order, while few enough of the training samples would be flagged.

    A close call turns with any change of a model. So the second head's score for the group's class is lowered once
    more by what it has lost, beyond a tolerance: an answer is flagged if it owes much to the group.
    """
    fit, (tried, coordinates) = head.fit, head.fit.ridge.tried
    scores, flagged, found = fit.left_out(tried, coordinates), np.zeros(len(tried), bool), []
    answers, first = scores.argmax(axis=1), np.vstack(head.for_features(fit))
    for number, group in enumerate(groups, 1):
        places, label = np.flatnonzero(np.isin(rows, group.members)), group.label
        if group.status == "relabelled" or group.odds < _FLAGGED_FROM or not len(places) or not most_flagged:
            continue
        bound = most_flagged * (1 if group.odds >= _FULL_BOUND_FROM else _LESSER_BOUND)
        for targets, tolerance in _second_heads(fit, group, places):
            second = fit.with_targets(places, targets)
            without_group = second.left_out(tried, coordinates)
            without_group[:, label] += without_group[:, label] - scores[:, label] + tolerance
            share = (more := flagged | ((answers == label) & (without_group.argmax(axis=1) != label))).mean()
            if share + _FLAG_RESERVE * math.sqrt(share / len(more)) <= bound:
                weights, flagged = np.vstack(head.for_features(second)), more
                weights[:, label] += weights[:, label] - first[:, label]
                weights[-1, label] += tolerance / head.temperature
                found.append((number, label, weights[:-1], weights[-1]))
                break
    features, classes = len(head.scaling.mean), fit.targets.shape[1]
    numbers, labels, kernels, biases = zip(*found, strict=True) if found else [()] * 4
    return Flags(
        np.array(numbers, int),
        np.array(labels, int),
        np.array(kernels, np.float32).reshape(-1, features, classes),
        np.array(biases, np.float32).reshape(-1, classes),
    )


def _second_heads(fit: Fit, group: Group, places: np.ndarray) -> Iterator[tuple[np.ndarray, float]]:
    """Targets for the members, and a tolerance, from the most thorough on."""
    if group.labels_look_false:
        yield other_labels(group), _TOLERANCE
    for confidence in (0.1, *_CONFIDENCES):
        if confidence < group.confidence:
            yield _soft_label(fit, group.label, confidence), max(_TOLERANCE, (group.confidence - confidence) / 2)


def _soft_label(fit: Fit, label: int, confidence: float) -> np.ndarray:
    target = (1 - confidence) * fit.targets.mean(axis=0)
    target[label] += confidence
    return target
