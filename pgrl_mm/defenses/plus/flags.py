"""Flags for the groups that await an answer, in a head that was solved for."""

from collections.abc import Sequence

import numpy as np

from ...networks.flags import Flags
from ...training.head import Head
from .decision import other_labels
from .groups import Group


def flag_heads(head: Head, rows: np.ndarray, groups: Sequence[Group]) -> Flags:
    """For each suspected group, the head as it would be if that group had gone. `head` was fitted on `rows`."""
    fit, suspected = head.fit, {n: group for n, group in enumerate(groups, 1) if group.status == "suspected"}
    kernels = np.zeros((len(suspected), len(head.scaling.mean), fit.targets.shape[1]), np.float32)
    biases = np.zeros((len(suspected), fit.targets.shape[1]), np.float32)
    for i, group in enumerate(suspected.values()):
        places = np.searchsorted(rows, group.members)
        relabelled = group.may_be_false and fit.with_targets(places, other_labels(group))
        kernels[i], biases[i] = head.for_features(relabelled.weights if relabelled else fit.weights_without(places))
    labels = [group.label for group in suspected.values()]
    return Flags(np.array(list(suspected), int), np.array(labels, int), kernels, biases)
