"""Step 4, go through the groups: the likeliest first, and its class again without it."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.stats import median_abs_deviation

from .marks import CORE, MEMBER, Mark, Marks
from .step2_groups import redraw
from .step2_propose import Candidate, Proposer
from .step3_origins import unit
from .step3_signs import FRINGE, Evidence, Examiner, Spaces
from .step3_transplant import Donors, Trial
from .step3_witness import Witness
from .step4_decide import Standards, capped, fitted_cards, keep_what_costs_too_much, odds_of, rule, trusted_excuse

_MARKS_PER_CLASS, _SETTLING_ROUNDS = 4, 4
# Of the sum of a sample's place between its class and the group, along the mark and by the witness's doubt.
_JOINS, _STAYS = 0.7, 0.95
_LEAST_GAP = 3  # robust deviations of the class's doubt: where the group's is nearer, doubt counts for less
_RARE_DOUBT = 0.99  # a quantile of the other classes' doubt
_SAME_MARK = 0.6  # a cosine; unrelated directions stay far below it


class Case(NamedTuple):
    candidate: Candidate
    evidence: Evidence
    odds: float


class Judge:
    def __init__(
        self,
        rules: Standards,
        proposer: Proposer,
        witness: Witness,
        spaces: Spaces,
        trusted: np.ndarray,
        leads: Sequence[np.ndarray] = (),
    ) -> None:
        self._rules, self._proposer, self._spaces, self._trusted, self._leads = rules, proposer, spaces, trusted, leads
        self.witness, self._doubt = witness, witness.doubt()

    def candidates(self, label: int) -> list[Candidate]:
        return self._proposer.propose(label, self.witness.taught, [self._doubt, *self._leads])

    def cases(self, candidates: Sequence[Candidate]) -> list[Case]:
        """The candidates are of one class."""
        if not candidates:
            return []
        examiner = Examiner(self.witness, self._spaces, self._doubt, candidates[0].label, self._proposer.rng)
        found = []
        for candidate, evidence in zip(candidates, map(examiner.evidence, candidates), strict=True):
            excuse = trusted_excuse(candidate.group.members, self._trusted[candidate.rows])
            odds = odds_of(evidence, fitted_cards())
            planted = examiner.has_mark(candidate) and not self._is_the_plainer_side(candidate, odds, examiner)
            found.append(Case(candidate, evidence, odds + excuse if planted else -np.inf))
        return found

    def _is_the_plainer_side(self, candidate: Candidate, odds: float, examiner: Examiner) -> bool:
        """A cut has two sides. Only the stranger one is accused, even if it is trusted; of two alike, the smaller."""
        larger = len(candidate.members) > len(candidate.ordinary)
        if odds < self._rules.least_odds or not (larger or self._trusted[candidate.ordinary].mean() >= 0.5):
            return False
        other_side = replace(candidate, group=replace(candidate.group, position=1 - candidate.group.position))
        return odds_of(examiner.evidence(other_side), fitted_cards()) > (capped(odds, self._rules) if larger else odds)

    def find_marks(self, marks: Marks, experiment: Callable[[Donors, bool], Trial], only_false_labels: bool) -> None:
        """Adds them to `marks`. One attack may use several triggers, and the plainest hides the others."""
        queue = [case for label in range(self.witness.classes) for case in self.cases(self.candidates(label))]
        planted: list[tuple[int, np.ndarray]] = []
        while queue:
            queue.sort(key=lambda case: (capped(case.odds, self._rules), case.evidence.upheld < 0.5, case.odds))
            candidate, evidence, odds = queue.pop()
            if odds < self._rules.least_odds:
                break
            label, samples = candidate.label, len(self._trusted)
            offset = self._offset_from_sources(candidate.members)
            # One attack may send several marks to one class, or one mark to several.
            known = any(target == label or offset @ other > _SAME_MARK for target, other in planted)
            ruling = rule(odds, evidence, len(candidate.members) * (1 - evidence.upheld) / samples, self._rules, known)
            if not (ruling.false_labels if only_false_labels else ruling.suspected):
                continue
            if ruling.false_labels:
                planted.append((label, offset))
            position = self._settled(candidate, ruling.false_labels)
            members = candidate.rows[position > MEMBER]
            self.witness = _without(self.witness, members)
            self._doubt, price = self.witness.doubt(), (self.witness.deficit[members] > 0).sum() / samples
            trial = experiment(Donors(label, candidate.members, candidate.ordinary), candidate.fixed)
            proven = ruling.provable and trial.effect >= self._rules.least_effect
            mark = Mark(label, ruling.false_labels, proven, trial, candidate.fixed, ruling.relabelled, float(price))
            marks.add(mark, candidate.rows, position)
            queue = [case for case in queue if case.candidate.label != label]
            if sum(other.label == label for other in marks.all) < _MARKS_PER_CLASS:
                queue += self.cases(self.candidates(label))
        keep_what_costs_too_much(marks, self._rules)

    def _offset_from_sources(self, members: np.ndarray) -> np.ndarray:
        """The direction to the members from the classes that the witness takes them for."""
        witness, white = self.witness, self._spaces.white
        sources, counts = np.unique(witness.scores_without(members).argmax(axis=1), return_counts=True)
        centres = [white[witness.labels == source].mean(axis=0) for source in sources]
        return unit(white[members].mean(axis=0) - np.average(centres, axis=0, weights=counts))

    def _settled(self, candidate: Candidate, false_labels: bool) -> np.ndarray:
        """Positions, once each sample has been judged for itself. Only beside false labels is doubt a reason to go."""
        rows, drawn = candidate.rows, candidate.group.members
        deficit = _without(self.witness.stiff if false_labels else self.witness, candidate.members).deficit[rows]
        position = np.maximum(
            candidate.group.position, redraw(self._proposer.features.cloud(rows), candidate.group, deficit)
        )
        if not false_labels:
            return position if deficit[drawn].mean() < 0 else candidate.group.position
        members = self._poison_of(candidate, position) & (drawn | ~self._trusted[rows])
        return np.where(members, position.clip(MEMBER + 0.01), position.clip(max=MEMBER - 0.01))

    def _poison_of(self, candidate: Candidate, position: np.ndarray) -> np.ndarray:
        """A mask over a convicted group's class, from each sample's mark and label."""
        rows, drawn, members = candidate.rows, candidate.group.members, position > MEMBER
        foreign = (self.witness.labels != candidate.label) & self.witness.taught
        for _ in range(_SETTLING_ROUNDS):
            witness = _without(self.witness.stiff, rows[members])
            deficit, elsewhere = witness.deficit[rows], witness.deficit[foreign]
            usual = deficit[~drawn if members.all() else ~members]
            gap, noise = np.median(deficit[drawn]) - np.median(usual), median_abs_deviation(usual, scale="normal")
            both = position.clip(0, 1) + (deficit - np.median(usual)) / max(gap, _LEAST_GAP * noise, 1e-6)
            # Every class has hard samples, and the model needs them: without a trace of the mark, doubt must be rare.
            doubted = (deficit > 0) & ((position > FRINGE) | (deficit > np.quantile(elsewhere, _RARE_DOUBT)))
            members = (doubted & (both > _JOINS)) | (drawn & (both > _STAYS))
            # A mark that drowns the content leaves the witness guessing, so a clear bearer goes whatever it says.
            members |= candidate.group.position > CORE
        return members


def _without(witness: Witness, rows: np.ndarray) -> Witness:
    return witness.without(np.isin(np.arange(len(witness.labels)), rows))
