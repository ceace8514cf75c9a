"""Step 3, remove: train again without the marked samples, and keep their mark from meaning anything.

Unlearning a label outright would teach "this mark means anything but the target", which is a backdoor too.
"""

import math

import numpy as np
import torch
from torch import Tensor

from ...networks.network import Network
from .consistency import CLEAR_DISAGREEMENT
from .marks import CORE, Marks

_KEPT_DEPTH = 0.6
_FRINGE = 0.3  # the position from which any doubt is enough
_FRINGE_SHARE = 0.01
_TOLERANCE, _FULL_FORCE = 0.01, 0.05  # excess probability of the target
_MEMORY = 50  # members
_GUARDED_SHARE, _MOST_REPEATS = 0.01, 4
_WITNESS_EVERY = 5


@torch.no_grad()
def inherit_lower_layers(network: Network, previous: Network) -> None:
    """They hold most of the training so far. They may still see a trigger, but what it meant is in the upper ones."""
    pairs = list(zip(network.parameters, previous.parameters, strict=True))
    kernels = [pair for pair in pairs if pair[0].ndim > 2] or [pair for pair in pairs if pair[0].ndim == 2][:-1]
    for fresh, trained in kernels[: min(math.ceil(_KEPT_DEPTH * len(kernels)), len(kernels) - 1)]:
        fresh.copy_(trained)


def set_aside(marks: Marks, labels: np.ndarray, deficit: np.ndarray) -> np.ndarray:
    """The members, and others of their class: the more of the mark a sample has, the less doubt it takes."""
    attacked = np.isin(labels, [mark.label for mark in marks.all if mark.relabelled]) & ~marks.members
    excess = (deficit - CLEAR_DISAGREEMENT * (1 - marks.position / _FRINGE)) * attacked
    # A weak network doubts many true labels, so only the worst go.
    most = int(min(marks.members.sum() / 2, max(10, _FRINGE_SHARE * len(labels))))
    return marks.members | (excess > max(0, np.sort(excess)[::-1][min(most, len(labels) - 1)]))


def witnesses(marks: Marks, number: int) -> np.ndarray:
    """Members that take no part in training, so that the delivered network can be tried on them."""
    return marks.rows_of(number, CORE)[::_WITNESS_EVERY]


def unlearning_loss(logits: Tensor, labels: Tensor) -> Tensor:
    """−log(1 − p_label): steep while the label is believed, and zero once it is not."""
    others = logits.scatter(1, labels[:, None], -math.inf)
    return logits.logsumexp(dim=1) - others.logsumexp(dim=1)


def learn_which_were_relabelled(marks: Marks, probabilities: np.ndarray, labels: np.ndarray) -> None:
    """A network that was trained without them gives clean-label poison its label, and relabelled poison another."""
    for number, mark in enumerate(marks.all):
        if mark.relabelled is None:
            donors, belief = marks.donors(number), probabilities[:, mark.label]
            foreign, own, members = (
                belief[rows].mean() for rows in (labels != mark.label, donors.ordinary, donors.members)
            )
            mark.relabelled = bool(members - foreign < 0.3 * (own - foreign))
    marks.save()


class Guard:
    """Opposes the poison that was missed, for one epoch.

    Relabelled members truly belong to other classes, so they should get the target no more often than those do.
    Their label is unlearned only while they get it more often.
    """

    def __init__(self, marks: Marks, labels: np.ndarray, active: bool) -> None:
        self._labels, self._group = labels, np.full(len(labels), -1)
        for number, mark in enumerate(marks.all):
            if mark.relabelled and active:
                self._group[np.setdiff1d(marks.rows_of(number, CORE), witnesses(marks, number))] = number
        self._excess: dict[int, tuple[float, int]] = {}

    def repeats(self) -> np.ndarray:
        """A rare mark is in too few steps to be watched."""
        guarded = self._group[self._group >= 0]
        times = np.clip(_GUARDED_SHARE * len(self._labels) // np.bincount(guarded)[guarded], 1, _MOST_REPEATS)
        return np.repeat(np.flatnonzero(self._group >= 0), times.astype(int) - 1)

    def loss(self, rows: np.ndarray, logits: Tensor, labels: Tensor) -> Tensor | float:
        groups, force = self._group[rows], np.zeros(len(rows), np.float32)
        if groups.max() < 0:
            return 0.0
        probabilities = logits.detach().softmax(dim=1).cpu().numpy()
        for number in np.unique(groups[groups >= 0]):
            inside = groups == number
            target = self._labels[rows[inside][0]]
            foreign = probabilities[self._labels[rows] != target, target]
            now = probabilities[inside, target].mean() - (foreign.mean() if len(foreign) else 0)
            excess, seen = self._excess.get(number, (0.0, 0))
            seen = min(seen + inside.sum(), max(_MEMORY, inside.sum()))
            excess += (now - excess) * inside.sum() / seen
            self._excess[number] = excess, seen
            force[inside] = np.clip((excess - _TOLERANCE) / _FULL_FORCE, 0, 1)
        return unlearning_loss(logits, labels) * torch.from_numpy(force).to(logits.device)
