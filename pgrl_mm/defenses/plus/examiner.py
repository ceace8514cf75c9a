"""From a class to scored candidates, and from a candidate to a group."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.special import softmax

from ..pgrl.lcv import label_deficit
from ..principal import principal_points, standardised
from .candidates import HARMLESS_ODDS, Candidate
from .completion import Completed, Completer
from .groups import SAME_GROUP, Group, mask_of
from .label_model import LabelModel
from .observations import Observations
from .score import odds_of, trusted_excuse
from .search import SMALLEST_CLASS, Search, Seed
from .sides import beside_its_class
from .signs import ClassComparison, Comparison, Signs
from .spaces import FeatureSpace, InputSpace

_SEARCHED_AXES = 256
_OWN_CONTENT_ODDS = -1.5
_TRACE = 0.12  # of a typical member's strength
_TEMPERATURE = 0.1  # of a ridge's scores


class Examiner:
    def __init__(self, seen: Observations, smallest_group: int, points: np.ndarray | None = None) -> None:
        """`points` are the principal points of the features, if the caller has them."""
        self.seen, self.smallest, self.labels, self.classes = seen, smallest_group, seen.labels, seen.classes
        self._points = principal_points(seen.features.__getitem__, len(seen.labels)) if points is None else points
        self._texture = None if seen.texture is None else standardised(seen.texture)
        self.completer = Completer(self._points, self._texture, seen.labels)
        self._subjects = seen.subjects_or_contents()
        self.trusted, self.vouched = seen.mask("trusted"), seen.mask("vouched")
        self._aside = np.zeros(len(seen.labels), bool)
        self.model = LabelModel(self._points, seen.labels, seen.classes, self._subjects)

    def set_aside(self, groups: Sequence[Group]) -> None:
        """They are not searched again, and no longer judge labels."""
        if ((aside := mask_of(groups, len(self.labels))) != self._aside).any():
            self._aside, self.model = (
                aside,
                LabelModel(self._points, self.labels, self.classes, self._subjects, ~aside),
            )
            self.__dict__.pop("comparison", None)

    def second_opinions(self) -> tuple[np.ndarray, np.ndarray]:
        scores = self.model.steady_scores
        return scores.argmax(axis=1), label_deficit(scores, self.labels)

    def seeds(self, label: int) -> list[Seed]:
        leads = [self.comparison.deficit, *([] if self.seen.lead is None else [self.seen.lead])]
        return self._search.seeds(label, self.rows_of(label), leads)

    def candidates(self, label: int, more_seeds: Sequence[np.ndarray] = ()) -> list[Candidate]:
        cuts = (one for one in self.cuts(label, more_seeds) if one.distinct >= self.smallest)
        sides = (one for one in map(self.beside_its_class, cuts) if one)
        found = [
            replace(one, odds=min(one.odds, _OWN_CONTENT_ODDS)) if one.has_its_own_content else one for one in sides
        ]
        likely = [one for one in found if one.odds > HARMLESS_ODDS]
        return [one for one in found if one not in likely or not any(map(one.has_sharper_core, likely))]

    def cuts(self, label: int, more_seeds: Sequence[np.ndarray] = ()) -> list[Candidate]:
        """The distinct groups that stand out from this class, whichever side of the cut they are."""
        rows, seeds, found = self.rows_of(label), self.seeds(label), list[Candidate]()
        seeds += [Seed(label, members, separation=0) for members in more_seeds]
        if not seeds or (self.labels[~self._aside] == label).all():
            return []
        against, seen = ClassComparison(self.comparison, rows), list[set[int]]()
        for seed, completed in zip(seeds, self.completer.complete(rows, [s.members for s in seeds]), strict=True):
            whole, vouched = set(completed.members.tolist()), self.vouched[completed.members]
            if vouched.mean() >= 0.5 or any(len(whole & other) >= SAME_GROUP * len(whole | other) for other in seen):
                continue
            seen.append(whole)
            signs = Signs(against, completed, seed.separation or completed.gap)
            if signs.stands_out and signs.independent * (1 - vouched.mean()) >= self.smallest:
                odds = odds_of(signs) + trusted_excuse(np.isin(rows, completed.members), self.trusted[rows])
                found.append(Candidate(label, completed.members[~vouched], completed, against, signs, odds))
        return found

    def candidate(self, label: int, completed: Completed) -> Candidate:
        """For a group that did not come from the search."""
        against = ClassComparison(self.comparison, self.rows_of(label))
        signs = Signs(against, completed, completed.gap)
        return Candidate(label, completed.members, completed, against, signs, odds_of(signs))

    def group(self, one: Candidate) -> Group:
        rows, members, covers = self.rows_of(one.label), one.members, one.completed.covers
        scores = self.model.scores_without(np.r_[members, covers])[: len(members)]
        taken_for = scores.argmax(axis=1)
        lost = (taken_for != one.label) & (self.model.deficit[members] <= 0)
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
            signal=one.signal.values if one.signal else None,
            signal_moves=bool(one.signal and one.signal.moves),
            covers=covers,
            usual_errors=int(((taken_for != one.label) & ~lost).sum()),
        )

    def with_fringe(self, group: Group) -> Group:
        """Beside false labels, a trace of the trigger and a contradicted label suffice. Set the group aside first."""
        rest = self.rows_of(group.label)
        rows = np.union1d(rest, group.members)
        (completed,) = self.completer.complete(rows, [group.members])
        free = np.isin(rows, rest) & ~(self.vouched | self.trusted)[rows]
        joins = (
            free
            & (completed.strength > _TRACE)
            & (label_deficit(self.model.steady_scores[rows], self.labels[rows]) > 0)
        )
        beliefs = softmax(self.model.scores[rows[joins]] / _TEMPERATURE, axis=1)
        wider = replace(
            group,
            members=np.r_[group.members, rows[joins]],
            strength=np.r_[group.strength, completed.strength[joins]],
            beliefs=np.concatenate([group.beliefs, beliefs]),
        )
        return wider.part(np.argsort(wider.members))

    def rows_of(self, label: int) -> np.ndarray:
        return np.flatnonzero((self.labels == label) & ~self._aside)

    def beside_its_class(self, one: Candidate) -> Candidate | None:
        return beside_its_class(one, self.smallest, self.vouched, self.trusted)

    @cached_property
    def comparison(self) -> Comparison:
        # Without inputs, the features must stand in for their texture.
        texture = standardised(self._points[:, :64]) if self._texture is None else self._texture
        return Comparison(self.model, texture)

    @cached_property
    def _search(self) -> Search:
        seen, labels = self.seen, self.labels
        parts = [part for part in (self._points[:, :_SEARCHED_AXES], seen.layers, seen.texture) if part is not None]
        return Search(
            FeatureSpace(np.hstack(parts, dtype=np.float32), labels),
            None if seen.texture is None else FeatureSpace(seen.texture.copy(), labels),
            seen.inputs and InputSpace(seen.inputs.coefficients, len(labels)),
            np.random.default_rng(0),
        )
