"""From a class to scored candidates, and from a candidate to a group."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import softmax

from ..principal import principal_points, standardised
from .completion import Completed, Completer
from .groups import Group, mask_of
from .label_model import LabelModel, label_deficit
from .observations import Observations
from .repeats import RepeatFinder, Signal
from .score import odds_of, trusted_excuse
from .search import SMALLEST_CLASS, Search, Seed
from .signs import ClassComparison, Comparison, Signs
from .spaces import FeatureSpace, InputSpace

_SEARCHED_AXES = 256
_SAME_GROUP = 0.8
_LEAST_VARIED = -0.6  # members that lie closer together are copies or takes of one thing, whatever they repeat
_REPEAT_ODDS = 4.0  # what an exact repeat adds, and it is always enough for a suspicion
_BEARS, _CLEARLY_BEARS = 0.3, 0.5  # strengths of a repeated signal
_SCANNED = 400  # samples of other classes, for the same signal
_COMMON = 0.5  # a signal that they have this often, relative to the group's class, says nothing of that class
_ANSWERED_ODDS = 99.0
_TEMPERATURE = 0.1  # of a ridge's scores


@dataclass(frozen=True, eq=False)
class Candidate:
    label: int
    members: np.ndarray
    completed: Completed
    against: ClassComparison
    signs: Signs
    odds: float
    may_go: bool = True
    signal: Signal | None = None

    @property
    def may_repeat(self) -> bool:
        return self.signs.varied >= _LEAST_VARIED


class Examiner:
    def __init__(self, seen: Observations, smallest_group: int) -> None:
        self._seen, self._smallest, self.labels, self.classes = seen, smallest_group, seen.labels, seen.classes
        self._points = principal_points(seen.features.__getitem__, len(seen.labels))
        self._texture = None if seen.texture is None else standardised(seen.texture)
        self._completer = Completer(self._points, self._texture, seen.labels)
        self._repeats = seen.inputs and RepeatFinder(seen.inputs.samples, seen.labels)
        self._subjects = seen.subjects_or_contents()
        self._trusted, self._vouched = seen.mask("trusted"), seen.mask("vouched")
        self._aside, self._tested = np.zeros(len(seen.labels), bool), dict[Candidate, Candidate]()
        self._model = LabelModel(self._points, seen.labels, seen.classes, self._subjects)

    def set_aside(self, groups: Sequence[Group]) -> None:
        """They are not searched again, and no longer judge labels."""
        if ((aside := mask_of(groups, len(self.labels))) != self._aside).any():
            self._aside, self._model = (
                aside,
                LabelModel(self._points, self.labels, self.classes, self._subjects, ~aside),
            )
            self.__dict__.pop("_comparison", None)

    def second_opinions(self) -> tuple[np.ndarray, np.ndarray]:
        scores = self._model.steady_scores
        return scores.argmax(axis=1), label_deficit(scores, self.labels)

    def seeds(self, label: int) -> list[Seed]:
        leads = [self._comparison.deficit, *([] if self._seen.lead is None else [self._seen.lead])]
        return self._search.seeds(label, self._rows(label), leads)

    def candidates(self, label: int) -> list[Candidate]:
        return [one for one in map(self._beside_its_class, self.cuts(label)) if one]

    def cuts(self, label: int) -> list[Candidate]:
        """The distinct groups that stand out from this class, whichever side of the cut they are."""
        rows, seeds, found = self._rows(label), self.seeds(label), list[Candidate]()
        if not seeds or (self.labels[~self._aside] == label).all():
            return []
        against, seen = ClassComparison(self._comparison, rows), list[set[int]]()
        for seed, completed in zip(seeds, self._completer.complete(rows, [s.members for s in seeds]), strict=True):
            whole, vouched = set(completed.members.tolist()), self._vouched[completed.members]
            if vouched.mean() >= 0.5 or any(len(whole & other) >= _SAME_GROUP * len(whole | other) for other in seen):
                continue
            seen.append(whole)
            signs = Signs(against, completed, seed.separation)
            if signs.stands_out and signs.independent * (1 - vouched.mean()) >= self._smallest:
                odds = odds_of(signs) + trusted_excuse(np.isin(rows, completed.members), self._trusted[rows])
                found.append(Candidate(label, completed.members[~vouched], completed, against, signs, odds))
        return found

    def with_repeat(self, one: Candidate) -> Candidate:
        """If its members repeat a signal that the other classes lack: with that signal, and all who bear it."""
        if one not in self._tested:
            self._tested[one] = self._with_repeat(one, self._repeats) if self._repeats else one
        return self._tested[one]

    def group(self, one: Candidate) -> Group:
        rows, members, covers = self._rows(one.label), one.members, one.completed.covers
        scores = self._model.scores_without(np.r_[members, covers])[: len(members)]
        taken_for = scores.argmax(axis=1)
        lost = (taken_for != one.label) & (self._model.deficit[members] <= 0)
        judgeable = np.bincount(self.labels, minlength=self.classes)[taken_for] >= SMALLEST_CLASS
        return Group(
            one.label,
            members,
            one.completed.strength[np.searchsorted(rows, members)],
            softmax(scores / _TEMPERATURE, axis=1),
            float(one.odds),
            float(lost.sum() / len(self.labels)),
            may_be_false=bool(((taken_for != one.label) & judgeable).mean() > 0.5),
            may_go=one.may_go,
            signal=one.signal and one.signal.values,
            signal_moves=bool(one.signal and one.signal.moves),
            covers=covers,
            usual_errors=int(((taken_for != one.label) & ~lost).sum()),
        )

    def answered(self) -> list[Group]:
        """The groups that a person has accused, completed like any other."""
        groups: list[Group] = []
        for name, label, seed in self._accusations():
            rows = self._rows(label)
            (completed,) = self._completer.complete(rows, [seed])
            members = np.union1d(seed, completed.members[~(self._vouched | self._trusted)[completed.members]])
            members = members[~mask_of(groups, len(self.labels))[members]]
            if not len(members):
                continue
            against = ClassComparison(self._comparison, rows)
            one = Candidate(
                label, members, completed, against, Signs(against, completed, completed.gap), _ANSWERED_ODDS
            )
            group = self.group(self.with_repeat(one) if len(members) >= self._smallest else one)
            false = name == "false_labels" or group.may_be_false
            groups.append(
                replace(group, odds=_ANSWERED_ODDS, status="relabelled" if false else "left out", answered=True)
            )
        return groups

    def _accusations(self) -> Iterator[tuple[str, int, np.ndarray]]:
        for name in ("false_labels", "planted"):
            mask = self._seen.mask(name)
            for label in np.unique(self.labels[mask]).tolist():
                yield name, label, np.flatnonzero(mask & (self.labels == label))

    def _rows(self, label: int) -> np.ndarray:
        return np.flatnonzero((self.labels == label) & ~self._aside)

    def _with_repeat(self, one: Candidate, finder: RepeatFinder) -> Candidate:
        contrast, form = finder.match(one.members)
        if contrast < 1:
            return one
        rows, foreign = self._rows(one.label), self._comparison.order
        foreign = foreign[self.labels[foreign] != one.label][:_SCANNED]
        own, others = np.split(finder.strengths(one.members, form, np.r_[rows, foreign]), [len(rows)])
        if (others > _CLEARLY_BEARS).mean() >= _COMMON * (own > _CLEARLY_BEARS).mean():
            return one
        # The signal leads to bearers that the features missed. A weak one must be rarer than chance.
        bar = max(_BEARS, np.quantile(others[others < _CLEARLY_BEARS], 0.995))
        joins = (own > bar) & (one.completed.strength > 0) | (own > max(_CLEARLY_BEARS, 1.3 * bar))
        members = np.union1d(one.members, rows[joins & ~self._vouched[rows]])
        upheld = one.signs.upheld >= 0.5
        signal = finder.signal(members, form, np.setdiff1d(rows, members) if upheld else foreign)
        completed = one.completed._replace(strength=np.maximum(one.completed.strength, own * joins))
        odds = one.odds if self._trusted[members].sum() > 1 else max(one.odds + _REPEAT_ODDS, 0.0)
        return replace(one, members=members, completed=completed, odds=odds, signal=signal)

    def _beside_its_class(self, one: Candidate) -> Candidate | None:
        """A cut has two sides. Beside a few odd samples, the body of a class has every sign of poison."""
        against = one.against
        rest = np.setdiff1d(against.rows, one.completed.members)
        if len(rest) >= len(one.members) and self._vouched[rest].mean() < 0.5:
            return one
        other = Signs(against, one.completed._replace(members=rest, covers=rest[:0]), one.completed.gap)
        if len(rest) >= self._smallest and odds_of(other) > one.odds:
            return None
        is_a_class = (
            len(rest) >= SMALLEST_CLASS and other.independent >= SMALLEST_CLASS and other.varied >= _LEAST_VARIED
        )
        return replace(one, may_go=bool(is_a_class or self._trusted[rest].sum() > 1))

    @cached_property
    def _comparison(self) -> Comparison:
        # Without inputs, the features must stand in for their texture.
        texture = standardised(self._points[:, :64]) if self._texture is None else self._texture
        return Comparison(self._model, texture)

    @cached_property
    def _search(self) -> Search:
        seen, labels = self._seen, self.labels
        parts = [part for part in (self._points[:, :_SEARCHED_AXES], seen.layers, seen.texture) if part is not None]
        return Search(
            FeatureSpace(np.hstack(parts, dtype=np.float32), labels),
            None if seen.texture is None else FeatureSpace(seen.texture.copy(), labels),
            seen.inputs and InputSpace(seen.inputs.coefficients, len(labels)),
            np.random.default_rng(0),
        )
