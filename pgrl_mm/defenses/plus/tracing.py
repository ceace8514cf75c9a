"""From inputs that got a wrong answer to the group that taught it. Arrays in, groups out, as in the audit.

The samples that weigh most in an input's score are one more seed, beside those of the search. A group explains an
input if it looks planted, and if the answer loses much of its score without it.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..principal import principal_points
from .decision import Standards, decide, stake
from .groups import Group, mask_of
from .observations import Observations
from .repeat_evidence import RepeatEvidence
from .scorer import Candidate, Scorer

_SEED_SIZES = (4, 8, 16, 32)
_LEAST_DROP = 0.15  # of a score that is 1 for a clear case; an ordinary mistake is a close call, and loses less
_ODDS_FOR_EACH_DROP, _NEEDED = 5.0, 0.6  # log-odds
_LARGEST_DROP = 0.8  # that counts: a right answer can rest on a natural group just as wholly
_LARGEST_SECOND = 2.5  # times the first group: one that is far larger is a natural part of the class
_TESTED_FOR_REPEATS = 3


class Traced(NamedTuple):
    groups: list[Group]  # none, if the answers are ordinary mistakes
    explained: np.ndarray  # a mask of the inputs
    without: np.ndarray  # for each input, the class that a model without the groups gives it
    weight: np.ndarray  # of each sample, in the inputs' scores for their answers
    nearness: np.ndarray  # the same for any class: how much a sample's label bears on the inputs
    likely: np.ndarray  # for each sample, the class that the other samples give it


def trace(seen: Observations, inputs: np.ndarray, answers: np.ndarray, standards: Standards | None = None) -> Traced:
    """`inputs` are features like those of the samples, and `answers` the classes that they got."""
    faults, standards = seen.faults(), standards or Standards()
    sound = seen.take(faults.sound)
    joined = np.concatenate([sound.features, inputs])
    points, inputs = np.split(principal_points(joined.__getitem__, len(joined)), [len(sound.labels)])
    scorer = Scorer(sound, standards.smallest_group, points)
    repeats, influence = RepeatEvidence(scorer), scorer.model.influence(inputs)
    own = influence * (sound.labels[:, None] == answers)
    groups, explained = list[Group](), np.zeros(len(inputs), bool)
    for label in np.unique(answers).tolist():
        asked = np.flatnonzero(answers == label)
        found, explained[asked] = _explain(scorer, repeats, label, inputs[asked], own[:, asked])
        groups += found
    if groups:
        groups = _with_their_like(scorer, repeats, groups, standards)
    without = scorer.model.scores_of(inputs).argmax(axis=1)

    def for_every_row(values: np.ndarray, for_blanks: np.ndarray) -> np.ndarray:
        for_blanks[faults.sound] = values
        return for_blanks[faults.original]

    weight, nearness = (for_every_row(part.mean(axis=1), np.zeros(len(seen.labels))) for part in (own, influence))
    likely = for_every_row(scorer.second_opinions()[0], seen.labels.copy())
    return Traced(list(map(faults.widened, groups)), explained, without, weight, nearness, likely)


def _with_drops(
    scorer: Scorer, label: int, inputs: np.ndarray, influence: np.ndarray
) -> list[tuple[Candidate, np.ndarray]]:
    """The candidates of a class, each with what every input's score for that class loses without it."""
    rows = np.flatnonzero(scorer.labels == label)
    leads = [influence[rows].sum(axis=1), *(influence[rows].T if len(inputs) > 1 else ())]
    seeds = [np.sort(rows[np.argsort(-lead)[:size]]) for lead in leads[:8] for size in _SEED_SIZES if size < len(rows)]
    scores = scorer.model.scores_of(inputs)[:, label]
    return [
        (one, scores - scorer.model.scores_of(inputs, without=one.members)[:, label])
        for one in scorer.candidates(label, seeds)
    ]


def _explain(
    scorer: Scorer, repeats: RepeatEvidence, label: int, inputs: np.ndarray, influence: np.ndarray
) -> tuple[list[Group], np.ndarray]:
    def evidence(one: Candidate, drop: float) -> float:
        price = len(one.members) * (1 - one.signs.upheld) / len(scorer.labels)
        return one.odds + _ODDS_FOR_EACH_DROP * min(drop, _LARGEST_DROP) - _NEEDED - stake(price)

    found = _with_drops(scorer, label, inputs, influence)
    groups, explained = list[Group](), np.zeros(len(inputs), bool)
    for number in range(len(inputs)):
        causes = [(one, drops[number]) for one, drops in found if drops[number] >= _LEAST_DROP]
        causes = sorted(causes, key=lambda cause: -evidence(*cause))[:_TESTED_FOR_REPEATS]
        causes = [(repeats.weighed(one), drop) for one, drop in causes]
        best = max(causes, key=lambda cause: evidence(*cause), default=None)
        if best and evidence(*best) >= 0:
            explained[number], fresh = True, ~mask_of(groups, len(scorer.labels))[best[0].members]
            if fresh.mean() > 0.5:
                groups.append(
                    replace(scorer.group(replace(best[0], members=best[0].members[fresh])), status="suspected")
                )
    return groups, explained


def _with_their_like(scorer: Scorer, repeats: RepeatEvidence, groups: list[Group], standards: Standards) -> list[Group]:
    """One attack may use several triggers. So the groups' classes are searched without them."""
    labels = sorted({group.label for group in groups})
    scorer.set_aside(groups)
    for label in labels:
        largest = _LARGEST_SECOND * max(len(group.members) for group in groups if group.label == label)
        while candidates := [one for one in scorer.candidates(label) if len(one.members) <= largest]:
            likeliest = sorted(candidates, key=lambda one: -one.odds)[:_TESTED_FOR_REPEATS]
            best = scorer.group(max(map(repeats.weighed, likeliest), key=lambda one: one.odds))
            if not decide(best, standards).removed:
                break
            groups = [*groups, replace(best, status="suspected")]
            scorer.set_aside(groups)
    return groups
