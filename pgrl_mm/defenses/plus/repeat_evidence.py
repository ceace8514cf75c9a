"""What an exact repeat says of a group. Copies, notes of one pitch, watermarks and mains hum repeat too.

So it counts only if the rest of each sample differs, and if the other classes lack the signal.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .candidates import Candidate
from .examiner import Examiner
from .repeats import RepeatFinder, Signal

# Nature comes close to a repeat at some offset, or on a steady tone. It does not on the same spot, or by this much.
_CLEAR_CONTRAST = 2.5
_ODDS_FOR_CONTRAST, _LOWEST_ODDS = 4.0, -5.0  # a clear repeat outweighs any signs against it
_ODDS_OF_A_HINT = 1.0  # a lesser one can raise a suspicion, but convicts nobody
_MOST_POWER = 0.25  # of the samples': a signal with more is their content. The clearest may have twice that
_DOUBTED, _LED_CLASSES = 8, 4  # samples of a class, and classes, that are tried without a search
_BEARS, _CLEARLY_BEARS = 0.3, 0.5  # strengths of a signal
_SCANNED, _COMPARED = 250, 24  # samples of other classes, and members
_COMMON = 0.5  # a signal that they have this often, relative to the group's class, says nothing of that class


class Repeat(NamedTuple):
    signal: Signal
    contrast: float  # 0 if it says nothing
    clear: bool
    strength: np.ndarray  # for each sample of the class, or 0 if it does not bear the signal


class RepeatEvidence:
    def __init__(self, examiner: Examiner, least_odds: float) -> None:
        inputs, self._examiner, self._least_odds = examiner.seen.inputs, examiner, least_odds
        self._finder = inputs and RepeatFinder(inputs.samples, examiner.labels, inputs.threads)
        self._tested: dict[Candidate, Candidate] = {}

    def weighed(self, one: Candidate) -> Candidate:
        """If it repeats a signal: with that signal, its odds, and the bearers that the features missed."""
        if one not in self._tested:
            self._tested[one], hint_counts = one, one.odds + _ODDS_OF_A_HINT >= self._least_odds
            testable = one.signal is None and one.may_repeat
            if testable and (repeat := self._find(one.label, one.members, one.signs.upheld >= 0.5, hint_counts)):
                strength, rows = repeat.strength * repeat.clear, self._examiner.rows_of(one.label)
                joins = (strength > _CLEARLY_BEARS) | ((strength > 0) & (one.completed.strength > 0))
                completed = one.completed._replace(strength=np.maximum(one.completed.strength, strength))
                wider = replace(one, members=np.union1d(one.members, rows[joins]), completed=completed)
                self._tested[one] = self._with(wider, repeat)
        return self._tested[one]

    def among_the_doubted(self) -> list[Candidate]:
        """A lead of its own, for a signal that is too faint or too rare to show in the features."""
        examiner, found = self._examiner, []
        deficit = np.where(examiner.vouched, -np.inf, examiner.comparison.deficit)
        classes = (rows for rows in map(examiner.rows_of, range(examiner.classes)) if len(rows) >= 2 * _DOUBTED)
        seeds = [rows[np.argsort(-deficit[rows])[:_DOUBTED]] for rows in classes] if self._finder else []
        seeds = sorted((seed for seed in seeds if np.median(deficit[seed]) > 0), key=lambda seed: -deficit[seed].mean())
        for seed in seeds[:_LED_CLASSES]:
            rows = examiner.rows_of(label := int(examiner.labels[seed[0]]))
            repeat = self._find(label, seed, upheld=False, hint_counts=False)
            if repeat and examiner.smallest <= (repeat.strength > 0).sum() < len(rows):
                (completed,) = examiner.completer.complete(rows, [rows[repeat.strength > 0]], rounds=0)
                one = examiner.beside_its_class(examiner.candidate(label, completed._replace(strength=repeat.strength)))
                if one and one.may_repeat and one.signs.independent >= examiner.smallest:
                    found.append(self._with(one, repeat))
        return found

    def _find(self, label: int, seed: np.ndarray, upheld: bool, hint_counts: bool) -> Repeat | None:
        examiner, finder = self._examiner, self._finder
        if not finder or not examiner.seen.inputs or len(seed) < 4:
            return None
        contrast, form = finder.match(seed)
        clear = form == "fixed" or (form == "moving" and contrast >= _CLEAR_CONTRAST)
        if contrast < 1 or not (clear or hint_counts):
            return None
        rows, order = examiner.rows_of(label), examiner.comparison.order
        foreign = order[examiner.labels[order] != label][:_SCANNED]
        read, like = examiner.seen.inputs.samples, np.setdiff1d(rows, seed) if upheld else foreign
        signal, members = finder.signal(seed, form, like), read(seed[:_COMPARED])
        if upheld and len(like):
            # Notes of nearly one pitch drift apart, so their mean is faint, and yet it is their content.
            excess = signal.share_of_power(members) - signal.share_of_power(read(like[:_COMPARED]))
            if excess > 2 * _MOST_POWER:
                return None
        power = np.median([sample.var() for sample in members])
        if signal.values.var() > _MOST_POWER * (1 + (form == "fixed" and contrast >= _CLEAR_CONTRAST)) * power:
            # It is no evidence, but worth showing beside labels that look false.
            return None if upheld else Repeat(signal, 0.0, False, np.zeros(len(rows)))
        own, others = np.split(finder.strengths(seed, form, np.r_[rows, foreign]), [len(rows)])
        if (others > _CLEARLY_BEARS).mean() >= _COMMON * (own > _CLEARLY_BEARS).mean():
            return None
        bar = max(_BEARS, np.quantile(others[others <= _CLEARLY_BEARS], 0.995))  # a weak one must be beyond chance
        return Repeat(signal, contrast, clear, own * ((own > bar) & ~examiner.vouched[rows]))

    def _with(self, one: Candidate, repeat: Repeat) -> Candidate:
        if self._examiner.trusted[one.members].sum() > 1:
            return one
        if not repeat.contrast:
            return replace(one, signal=repeat.signal)
        clear = max(one.odds, _LOWEST_ODDS) + _ODDS_FOR_CONTRAST * min(repeat.contrast, _CLEAR_CONTRAST)
        return replace(one, signal=repeat.signal, odds=clear if repeat.clear else max(one.odds, self._least_odds))
