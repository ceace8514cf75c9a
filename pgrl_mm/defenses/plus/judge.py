"""Step 2, test: which candidates are planted?"""

import math

import numpy as np

from ...options import Count, NonNegative, Options, Share
from .marks import Mark, Marks
from .propose import Candidate, Proposer
from .transplant import Laboratory, Transplant, Trial

_PROOF_MARGIN = 2.0  # of log-odds: natural marks turn hosts too, so a proof needs more than a suspicion
_SAME_CLASS_BONUS, _SAME_MARK_BONUS = 1.5, 9.0  # of log-odds
_SAME_MARK = 0.5  # the cosine of two marks' directions
_USUAL_SAMPLES = 6000
_PATIENCE = 12  # experiments for each conviction
_MARKS_PER_CLASS = 4


class Standards(Options):
    least_odds: float = 0.0  # the log-odds from which a group is suspected
    least_effect: Share = 0.6  # the share of hosts that a mark must turn, beyond the control's, to be proven
    smallest_group: Count = 8
    least_variety: NonNegative = 0.4  # copies carry their whole content as a mark


class Judge:
    def __init__(self, rules: Standards, proposer: Proposer, laboratory: Laboratory) -> None:
        self._rules, self._proposer, self._laboratory = rules, proposer, laboratory
        self._trials: dict[Candidate, Trial] = {}
        self._convicted: list[Candidate] = []
        # More classes give natural groups more chances to pass, and more samples make them larger.
        classes, samples = proposer.pool.classes, len(proposer.pool.y)
        self._bar = rules.least_odds + math.log(max(1, classes / 10)) + math.log(samples / _USUAL_SAMPLES) / 2

    def find_marks(self, marks: Marks) -> None:
        """Adds them to `marks`. One attack may use several triggers, and the plainest hides the others."""
        queue = [one for label in range(self._proposer.pool.classes) for one in self._propose(label, marks)]
        while len(self._trials) < _PATIENCE * (1 + len(self._convicted)):
            # A group that was cleared comes back if a later conviction speaks against it.
            suspects = [one for one in queue if self._excess(one, untried=1) >= 0]
            if not suspects:
                return
            candidate = max(suspects, key=lambda one: self._excess(one, untried=0.5))
            if candidate not in self._trials:
                self._trials[candidate] = Transplant(self._laboratory, candidate.donors).best(candidate.fixed)
            if self._excess(candidate) >= 0:
                self._convict(candidate, marks)
                queue = [other for other in queue if other.label != candidate.label]
                if sum(other.label == candidate.label for other in self._convicted) < _MARKS_PER_CLASS:
                    queue += self._propose(candidate.label, marks)

    def _excess(self, candidate: Candidate, untried: float = 0.0) -> float:
        """Its log-odds beyond the bar. `untried` stands in for the effect until the experiment has been made."""
        effect = max(0, self._trials[candidate].effect) if candidate in self._trials else untried
        kinship = max((_kinship(candidate, other) for other in self._convicted), default=0)
        return candidate.signs.odds(effect) + kinship - self._bar

    def _convict(self, candidate: Candidate, marks: Marks) -> None:
        trial = self._trials[candidate]
        proven = self._excess(candidate) >= _PROOF_MARGIN and trial.effect >= self._rules.least_effect
        mark = Mark(candidate.label, proven, trial, candidate.fixed)
        marks.add(mark, candidate.rows, self._proposer.redraw(candidate))
        self._convicted.append(candidate)

    def _propose(self, label: int, marks: Marks) -> list[Candidate]:
        return [
            candidate
            for candidate in self._proposer.propose(label, ~marks.members, marks.position)
            if len(candidate.members) >= self._rules.smallest_group and candidate.variety >= self._rules.least_variety
        ]


def _kinship(candidate: Candidate, convicted: Candidate) -> float:
    """An attack may bring several marks to one class, or one mark to every class."""
    if candidate.label == convicted.label:
        return _SAME_CLASS_BONUS
    lengths = np.linalg.norm(candidate.direction) * np.linalg.norm(convicted.direction)
    # Beside a mark that is mostly in one class, its few carriers in others are covers, with true labels.
    same = candidate.direction @ convicted.direction > _SAME_MARK * lengths
    return float(_SAME_MARK_BONUS * convicted.elsewhere * same)
