"""What an exact repeat says of a group. Copies, notes of one pitch, watermarks and mains hum repeat too.

So it counts only if the rest of each sample differs, and if the other classes lack the signal.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..base import Term
from .repeats import RepeatFinder, Signal
from .scorer import Candidate, Scorer

# Nature comes close to a repeat at some offset, or on a steady tone. It does not on the same spot, or by this much.
_CLEAR_CONTRAST = 2.5
_ODDS_FOR_CONTRAST, _LOWEST_ODDS = 4.0, -5.0  # a clear repeat outweighs any signs against it
_ODDS_OF_A_HINT, _HINT_COUNTS_FROM = 1.0, 0.0  # a lesser one counts only for a group that is likely without it
_MOST_POWER = 0.25  # of the samples': a signal with more is their content. The clearest may have twice that
_LEAST_VARIED = -0.9  # members that lie closer together are copies or takes of one thing, whatever they repeat
_DOUBTED, _LED_CLASSES = 8, 4  # samples of a class, and classes, that are tried without a search
_BEARS, _CLEARLY_BEARS = 0.3, 0.5  # strengths of a signal
_SCANNED, _COMPARED = 250, 24  # samples of other classes, and members
_COMMON = 1 / 3  # a signal that they have this often, relative to the group's class, is a background


class Repeat(NamedTuple):
    signal: Signal
    contrast: float
    clear: bool
    strength: np.ndarray  # for each sample; 0 if it is of another class, or does not bear the signal


class RepeatEvidence:
    def __init__(self, scorer: Scorer) -> None:
        inputs, self._scorer = scorer.seen.inputs, scorer
        self._finder = inputs and RepeatFinder(inputs.samples, scorer.labels, inputs.threads)
        self._found: dict[bytes, Repeat | None] = {}  # by the members that were tested

    def may_repeat(self, one: Candidate) -> bool:
        return self._finder is not None and one.signs.varied >= _LEAST_VARIED

    def weighed(self, one: Candidate) -> Candidate:
        """If it repeats a signal: with that signal, its term, and the bearers that the features missed."""
        if one.signal is not None or not self.may_repeat(one):
            return one
        if (key := one.members.tobytes()) not in self._found:
            self._found[key] = self._find(one.label, one.members, one.signs.upheld >= 0.5, one.odds > _HINT_COUNTS_FROM)
        if not (repeat := self._found[key]):
            return one
        rows = self._scorer.rows_of(one.label)
        strength = repeat.strength[rows] * repeat.clear
        joins = (strength > _CLEARLY_BEARS) | ((strength > 0) & (one.completed.strength > 0))
        completed = one.completed._replace(strength=np.maximum(one.completed.strength, strength))
        return self._with(replace(one, members=np.union1d(one.members, rows[joins]), completed=completed), repeat)

    def rescored(self, one: Candidate) -> Candidate:
        """Under the scorer's present judgement of labels, with any repeat that was found. Its class is as it was."""
        fresh = self._scorer.candidate(one.completed)
        return replace(
            one, signs=fresh.signs, terms=fresh.terms | {t: v for t, v in one.terms.items() if t == "repeat"}
        )

    def among_the_doubted(self) -> list[Candidate]:
        """A lead of its own, for a signal that is too faint or too rare to show in the features."""
        scorer, found = self._scorer, []
        deficit = np.where(scorer.vouched, -np.inf, scorer.doubt)
        classes = (rows for rows in map(scorer.rows_of, range(scorer.classes)) if len(rows) >= 2 * _DOUBTED)
        seeds = [rows[np.argsort(-deficit[rows])[:_DOUBTED]] for rows in classes] if self._finder else []
        seeds = sorted((seed for seed in seeds if np.median(deficit[seed]) > 0), key=lambda seed: -deficit[seed].mean())
        for seed in seeds[:_LED_CLASSES]:
            rows = scorer.rows_of(label := int(scorer.labels[seed[0]]))
            repeat = self._find(label, seed, upheld=False, hint_counts=False)
            if repeat and scorer.smallest <= len(bearers := np.flatnonzero(repeat.strength)) <= len(rows) / 2:
                (completed,) = scorer.completer.complete(rows, [bearers], rounds=0)
                one = scorer.candidate(completed._replace(strength=repeat.strength[rows]))
                if self.may_repeat(one) and one.signs.distinct >= scorer.smallest:
                    found.append(self._with(one, repeat))
        return found

    def _find(self, label: int, seed: np.ndarray, upheld: bool, hint_counts: bool) -> Repeat | None:
        scorer, finder = self._scorer, self._finder
        if not finder or not scorer.seen.inputs or len(seed) < 4:
            return None
        contrast, form = finder.match(seed, 1 if hint_counts else _CLEAR_CONTRAST)
        clear = form == "fixed" or (form == "moving" and contrast >= _CLEAR_CONTRAST)
        if contrast < 1 or not (clear or hint_counts):
            return None
        rows, order = scorer.rows_of(label), scorer.comparison.order
        foreign = order[scorer.labels[order] != label][:_SCANNED]
        read, like = scorer.seen.inputs.samples, np.setdiff1d(rows, seed) if upheld else foreign
        signal, members = finder.signal(seed, form, like), read(seed[:_COMPARED])
        if upheld and len(like):
            # Notes of nearly one pitch drift apart, so their mean is faint, and yet it is their content.
            excess = signal.share_of_power(members) - signal.share_of_power(read(like[:_COMPARED]))
            if excess > 2 * _MOST_POWER:
                return None
        power = np.median([sample.var() for sample in members])
        if signal.values.var() > _MOST_POWER * (1 + (form == "fixed" and contrast >= _CLEAR_CONTRAST)) * power:
            return None
        own, others = np.split(finder.strengths(seed, form, np.r_[rows, foreign]), [len(rows)])
        if (others > _CLEARLY_BEARS).mean() >= _COMMON * (own > _CLEARLY_BEARS).mean():
            return None
        bar = max(_BEARS, np.quantile(others[others <= _CLEARLY_BEARS], 0.995))  # a weak one must be beyond chance
        strength = np.zeros(len(scorer.labels))
        strength[rows] = own * ((own > bar) & ~scorer.vouched[rows])
        return Repeat(signal, contrast, clear, strength)

    def _with(self, one: Candidate, repeat: Repeat) -> Candidate:
        signs = one.odds - one.terms.get("trusted", 0)
        odds = max(0, _LOWEST_ODDS - signs) + _ODDS_FOR_CONTRAST * min(repeat.contrast, _CLEAR_CONTRAST)
        terms: dict[Term, float] = {**one.terms, "repeat": odds if repeat.clear else _ODDS_OF_A_HINT}
        return replace(one, signal=repeat.signal.beyond_chance, bearers=np.flatnonzero(repeat.strength), terms=terms)
