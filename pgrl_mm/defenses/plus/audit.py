"""The audit: arrays in, ranked groups out. It knows no trainer, network or file.

Each class is searched for seeds, each seed is completed and scored, and one rule decides. One attack may use several
triggers, and the plainest hides the others, so a class that loses a group is searched again.
"""

from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import NamedTuple

import numpy as np

from ...array_files import Arrays, prefixed, under
from .decision import Standards, decide
from .evidence import IN_DOUBT
from .groups import Group, groups_from_arrays, groups_to_arrays, mask_of, removed_mask
from .many_targets import groups_with_one_trigger
from .observations import Faults, Observations
from .repeat_evidence import RepeatEvidence
from .scorer import Candidate, Scorer
from .search import SMALLEST_CLASS

SHOWN = 10
_ROUNDS = 5
_CERTAIN = 99.0  # the log-odds of an answer
_LINKED = 0.3  # of a group's members, among another's covers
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

    def shown(self, untrusted: int) -> list[Group]:
        """The groups that hold any of the first, `untrusted` samples."""
        return [group for group in self.groups if group.members[0] < untrusted]

    def with_doubts_of(self, earlier: "Audit") -> "Audit":
        """A question stands, even if this search did not come upon its group again."""
        accused, samples = [group for group in self.groups if group.accused], len(self.likely)
        taken = mask_of(accused, samples)
        doubts = (group for group in earlier.groups if group.status == "suspected")
        accused += [group.part(~taken[group.members]) for group in doubts if taken[group.members].mean() < 0.5]
        taken = mask_of(accused, samples)
        unlikely = [group for group in self.groups if not taken[group.members].any()]
        return self._replace(groups=sorted(accused, key=lambda group: -group.odds) + unlikely)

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
    scorer = Scorer(seen.take(rows), standards.smallest_group)
    groups = _rounds(scorer, standards, [faults.narrowed(group) for group in known], shown)
    likely[rows], deficit[rows] = scorer.second_opinions()
    return Audit(
        list(map(faults.widened, groups)), likely[faults.original], deficit[faults.original], faults, too_small
    )


def _rounds(scorer: Scorer, standards: Standards, known: list[Group], shown: int) -> list[Group]:
    repeats, samples = RepeatEvidence(scorer), len(scorer.labels)
    removed, seeds = (known, {}) if known else _answered(scorer)
    scorer.set_aside(removed)
    shared = [decide(group, standards) for group in groups_with_one_trigger(scorer)]
    scorer.set_aside(removed := removed + [group for group in shared if group.removed])
    waiting = [one for label in range(scorer.classes) for one in scorer.candidates(label, seeds.get(label, ()))]
    waiting += repeats.among_the_doubted()
    for number in range(1, _ROUNDS + 1):
        ranked = _likeliest(repeats, waiting, samples, shown)
        groups = [decide(group, standards) for group in _apart(scorer, ranked)]
        groups = [replace(g, status="unlikely") if _are_covers(g, removed + groups) else g for g in groups]
        going = _first_to_go(groups) if number < _ROUNDS else []
        if not going:
            break
        scorer.set_aside(removed := removed + going)
        # Poison bends the judgement of every label, so what was said of the other groups is said anew.
        again = {group.label for group in going}
        scorer.attacked |= again
        waiting = [repeats.rescored(one) for one in ranked if one.label not in again]
        waiting += [one for label in sorted(again) for one in scorer.candidates(label)]
    for place, group in enumerate(removed):
        if group.status == "relabelled" and place >= len(known) and "answer" not in group.terms:
            removed[place] = scorer.with_fringe(group)
            scorer.set_aside(removed)
    gone = removed_mask(removed, samples)
    kept = [replace(group, status="suspected") if group.removed else group for group in groups]
    doubted = mask_of([group for group in kept if group.accused], samples)
    kept += [group for group in shared if not group.removed and not doubted[group.members].any()]
    kept = [group.part(~gone[group.members]) for group in kept if gone[group.members].mean() < _MOST_OVERLAP]
    accused = sorted([*removed, *(group for group in kept if group.accused)], key=lambda group: -group.odds)
    return accused + [group for group in kept if not group.accused][: max(0, shown - len(accused))]


def _answered(scorer: Scorer) -> tuple[list[Group], dict[int, list[np.ndarray]]]:
    """The samples that a person accused go at any price, with the few that complete them.

    If completion adds more than that, the answer says nothing of those. They seed their class's search instead.
    """
    labels, groups, seeds = scorer.labels, list[Group](), dict[int, list[np.ndarray]]()
    answers = {answer: scorer.seen.mask(answer) for answer in ("false_labels", "planted")}
    for answer, accused in answers.items():
        for label in np.unique(labels[accused]).tolist():
            members = np.flatnonzero(accused & (labels == label))
            (completed,) = scorer.completer.complete(scorer.rows_of(label), [members])
            taken = np.any([*answers.values(), scorer.vouched, scorer.trusted, mask_of(groups, len(labels))], axis=0)
            if 2 * len(added := completed.members[~taken[completed.members]]) <= len(members):
                members = np.union1d(members, added)
            else:
                seeds.setdefault(label, []).append(added)
            group = scorer.priced(members, completed.covers)
            false = answer == "false_labels" or group.may_be_false
            groups.append(replace(group, terms={"answer": _CERTAIN}, status="relabelled" if false else "left out"))
    return groups, seeds


def _likeliest(repeats: RepeatEvidence, waiting: list[Candidate], samples: int, shown: int) -> list[Candidate]:
    """Distinct candidates: all that may be accused, and at least `shown` if there are as many."""
    varied = [one for one in waiting if repeats.may_repeat(one)]
    tested = {
        one
        for key in (lambda one: -one.odds, lambda one: -one.completed.gap)
        for one in _distinct(sorted(varied, key=key), samples)[:_TESTED_FOR_REPEATS]
    }
    ranked = [repeats.weighed(one) if one in tested else one for one in waiting]
    ranked = _distinct(sorted(ranked, key=lambda one: -one.odds), samples)
    return ranked[: max(shown, sum(one.odds > IN_DOUBT / 2 for one in ranked))]


def _distinct(ranked: list[Candidate], samples: int) -> list[Candidate]:
    kept, taken = [], np.zeros(samples, bool)
    for one in ranked:
        if taken[one.members].mean() < _MOST_OVERLAP:
            kept.append(one)
            taken[one.members] = True
    return kept


def _apart(scorer: Scorer, ranked: list[Candidate]) -> list[Group]:
    """Each without the members of the likelier ones."""
    groups, taken = [], np.zeros(len(scorer.labels), bool)
    for one in ranked:
        groups.append(scorer.group(replace(one, members=one.members[~taken[one.members]])))
        taken[one.members] = True
    return groups


def _first_to_go(groups: list[Group]) -> list[Group]:
    """One of each class. A group that is taken for the class of a likelier one may owe its odds to it, and waits."""
    going: list[Group] = []
    for group in (group for group in groups if group.removed):
        labels = [other.label for other in going]
        if group.label not in labels and np.isin(group.beliefs.argmax(axis=1), labels).mean() < 0.5:
            going.append(group)
    return going


def _are_covers(group: Group, others: Sequence[Group]) -> bool:
    """They bear the trigger of false labels under their own, true ones, and so work against the backdoor."""
    false = (other for other in others if other.status == "relabelled")
    return not group.labels_look_false and any(np.isin(group.members, o.covers).mean() >= _LINKED for o in false)
