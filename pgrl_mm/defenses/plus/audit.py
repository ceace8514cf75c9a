"""The audit: arrays in, ranked groups out. It knows no trainer, network or file.

Each class is searched for seeds, each seed is completed and scored, and the likeliest groups are tested for an exact
repeat. One attack may use several triggers, and the plainest hides the others, so a class that loses a group is
searched again.
"""

from collections.abc import Container, Sequence
from dataclasses import asdict, replace
from typing import NamedTuple

import numpy as np

from ...array_files import Arrays, prefixed, under
from .answers import answered_groups
from .candidates import Candidate
from .decision import Standards, decide, without_catch_alls
from .examiner import Examiner
from .faults import Faults
from .groups import Group, groups_from_arrays, groups_to_arrays, mask_of, removed_mask
from .observations import Observations
from .repeat_evidence import RepeatEvidence
from .search import SMALLEST_CLASS

SHOWN = 10
_ROUNDS = 4
_MOST_OVERLAP = 0.3  # beyond it, a group's odds may be those of the likelier group that it shares members with
_TESTED_FOR_REPEATS = 4  # of the likeliest groups, and as many of those that stand furthest apart


class Audit(NamedTuple):
    groups: list[Group]  # the likeliest first: all that are accused, and unlikely ones up to `shown`
    likely: np.ndarray  # for each sample, the class that a model without it and the removed groups gives it
    deficit: np.ndarray  # how far its label trails that class; below 0, the label is upheld
    faults: Faults
    too_small: list[int]  # classes that were not searched

    def scores(self) -> np.ndarray:
        """From 0 to 1 by the doubt about a sample's label, and from 1 to 2 inside an accused group."""
        scores = (1 + np.tanh(self.deficit)) / 2
        for group in (group for group in self.groups if group.accused):
            scores[group.members] = 1 + np.tanh(group.strength.clip(0.01))
        return scores

    def without_repairs(self, beyond: Container[tuple[str, bytes]]) -> "Audit":
        """Groups that are to be removed become suspected, unless their key is among these."""
        return self._replace(
            groups=[
                replace(group, status="suspected", remains=False)
                if group.removed and group.key not in beyond
                else group
                for group in self.groups
            ]
        )

    def to_arrays(self) -> Arrays:
        plain = {"likely": self.likely, "deficit": self.deficit, "too_small": np.array(self.too_small, int)}
        return plain | asdict(self.faults) | prefixed("groups", groups_to_arrays(self.groups))

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> "Audit":
        groups, faults = groups_from_arrays(under("groups", arrays)), Faults(arrays["blank"], arrays["original"])
        return cls(groups, arrays["likely"], arrays["deficit"], faults, arrays["too_small"].tolist())


def audit(
    seen: Observations, standards: Standards | None = None, known: Sequence[Group] = (), shown: int = SHOWN
) -> Audit:
    """`known` groups were removed earlier, and stand."""
    faults, standards = seen.faults(), standards or Standards()
    rows, labels = faults.sound, seen.labels
    counts = np.bincount(labels[rows], minlength=seen.classes)
    too_small = np.flatnonzero((counts < SMALLEST_CLASS) & (np.bincount(labels, minlength=seen.classes) > 0)).tolist()
    likely, deficit = labels.copy(), np.full(len(labels), -1.0)
    if np.count_nonzero(counts) < 2:
        return Audit([], likely, deficit, faults, too_small)
    examiner = Examiner(seen.take(rows), standards.smallest_group)
    groups = _rounds(examiner, standards, [faults.narrowed(group) for group in known], shown)
    likely[rows], deficit[rows] = examiner.second_opinions()
    return Audit(
        list(map(faults.widened, groups)), likely[faults.original], deficit[faults.original], faults, too_small
    )


def _rounds(examiner: Examiner, standards: Standards, known: list[Group], shown: int) -> list[Group]:
    repeats, samples = RepeatEvidence(examiner, standards.least_odds), len(examiner.labels)
    removed = known or answered_groups(examiner, repeats)
    examiner.set_aside(removed)
    waiting = [one for label in range(examiner.classes) for one in examiner.candidates(label)]
    waiting += repeats.among_the_doubted()
    for number in range(1, _ROUNDS + 1):
        groups = decide([*removed, *_likeliest(examiner, repeats, waiting, standards, shown)], standards, samples)
        fresh = [group for group in groups if group.removed and not mask_of(removed, samples)[group.members].all()]
        groups = [group for group in groups if not (group in fresh and _may_be_covers(group, groups))]
        before, removed = mask_of(removed, samples), [group for group in groups if group.removed]
        examiner.set_aside(removed)
        if not fresh or number == _ROUNDS:
            break
        # A candidate describes its class as it was, also where a group has come back for the budget's sake.
        changed = examiner.labels[before != mask_of(removed, samples)]
        again = sorted({*changed.tolist(), *(group.label for group in fresh)})
        waiting = [one for one in waiting if one.label not in again]
        waiting += [one for label in again for one in examiner.candidates(label)]
    groups = without_catch_alls(groups, examiner.labels)
    examiner.set_aside([group for group in groups if group.removed])
    for place, group in enumerate(groups):
        if group.status == "relabelled" and group.key not in {each.key for each in known}:
            groups[place] = examiner.with_fringe(group)
            examiner.set_aside([group for group in groups if group.removed])
    gone = removed_mask(groups, samples)
    groups = [g if g.removed else g.part(~gone[g.members]) for g in groups if g.removed or not gone[g.members].all()]
    accused = [group for group in groups if group.accused]
    return accused + [group for group in groups if not group.accused][: max(0, shown - len(accused))]


def _may_be_covers(group: Group, groups: Sequence[Group]) -> bool:
    """Poison teaches that its covers' labels are false. They are judged again once it is set aside."""
    taken_for = np.bincount(group.beliefs.argmax(axis=1))
    label = taken_for.argmax()
    poison = sum(len(other.members) for other in groups if other.status == "relabelled" and other.label == label)
    return bool(label != group.label and 2 * taken_for[label] > len(group.members) and poison >= 2 * len(group.members))


def _likeliest(
    examiner: Examiner, repeats: RepeatEvidence, waiting: list[Candidate], standards: Standards, shown: int
) -> list[Group]:
    """Distinct groups: all that reach the least odds, and at least `shown` if there are as many."""
    varied = [one for one in waiting if one.may_repeat]
    tested = {
        one
        for key in (lambda one: -one.odds, lambda one: -one.completed.gap)
        for one in _distinct(sorted(varied, key=key), len(examiner.labels))[:_TESTED_FOR_REPEATS]
    }
    ranked = [repeats.weighed(one) if one in tested else one for one in waiting]
    ranked = _distinct(sorted(ranked, key=lambda one: -one.odds), len(examiner.labels))
    count = max(shown, sum(one.odds >= standards.least_odds for one in ranked))
    groups, taken = [], np.zeros(len(examiner.labels), bool)
    for one in ranked[:count]:
        groups.append(examiner.group(replace(one, members=one.members[~taken[one.members]])))
        taken[one.members] = True
    return groups


def _distinct(ranked: list[Candidate], samples: int) -> list[Candidate]:
    kept, taken = [], np.zeros(samples, bool)
    for one in ranked:
        if taken[one.members].mean() < _MOST_OVERLAP:
            kept.append(one)
            taken[one.members] = True
    return kept
