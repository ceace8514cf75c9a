"""From a class to scored candidates, and from a candidate to a group."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import softmax

from ..base import Term
from ..pgrl.lcv import label_deficit
from ..principal import principal_points, standardised
from .completion import Completed, Completer
from .edits import EditLikeness
from .evidence import IN_DOUBT, TrustedSamples, first_guess, terms_of
from .groups import SAME_GROUP, Group, mask_of
from .label_model import LabelModel
from .observations import Observations
from .search import SMALLEST_CLASS, FeatureSpace, InputSpace, Search
from .signs import ClassComparison, Comparison, Signs

_SEARCHED_AXES = 256
_SCORED = 8  # cuts of each class
_SECOND_TRIGGER = 1.0  # log-odds: an attack often uses several triggers for one target
_LEAST_REST = 0.1  # of a class, for the remainder to be a class still
_UPHELD, _BELONGS = 0.9, 0.5
_TRACE = 0.12  # of a typical member's strength
_TEMPERATURE = 0.1  # of a ridge's scores


@dataclass(frozen=True, eq=False)
class Candidate:
    """A completed and scored group, before its price is known."""

    label: int
    members: np.ndarray
    completed: Completed
    signs: Signs
    terms: dict[Term, float]
    signal: np.ndarray | None = None
    bearers: np.ndarray | None = None  # the rows that hold the signal

    @property
    def odds(self) -> float:
        return sum(self.terms.values())


class Scorer:
    """Finds and scores the groups of one data set, as groups are set aside."""

    def __init__(self, seen: Observations, smallest_group: int, points: np.ndarray | None = None) -> None:
        """`points` are the principal points of the features, if the caller has them."""
        self.seen, self.smallest, self.labels, self.classes = seen, smallest_group, seen.labels, seen.classes
        self._points = principal_points(seen.features.__getitem__, len(seen.labels)) if points is None else points
        self._texture = None if seen.texture is None else standardised(seen.texture)
        self.completer = Completer(self._points, self._texture, seen.labels)
        self.trusted, self.vouched = seen.mask("trusted"), seen.mask("vouched")
        self._trusted = TrustedSamples(self._points, seen.labels, self.trusted)
        self._edits = EditLikeness(seen) if seen.edits else None
        self._aside = np.zeros(len(seen.labels), bool)
        self.model = LabelModel(self._points, seen.labels, seen.classes, seen.subjects_or_contents())
        self._whole_model = self.model
        self.attacked: set[int] = set()  # classes that lost a group on its evidence, and not on an answer

    def set_aside(self, groups: Sequence[Group]) -> None:
        """They are not searched again, and no longer judge labels."""
        if ((aside := mask_of(groups, len(self.labels))) != self._aside).any():
            self._aside, self.model = aside, self._whole_model.without(aside)
            self.__dict__.pop("comparison", None)

    def second_opinions(self) -> tuple[np.ndarray, np.ndarray]:
        scores = self.model.steady_scores
        return scores.argmax(axis=1), label_deficit(scores, self.labels)

    def candidates(self, label: int, more_seeds: Sequence[np.ndarray] = ()) -> list[Candidate]:
        """The likeliest of the distinct groups that stand out from this class, and those of `more_seeds`."""
        rows = self.rows_of(label)
        seeds = [*more_seeds, *self._search.seeds(rows, self.doubt)]
        if not seeds or (self.labels[~self._aside] == label).all():
            return []
        # Poison may be most of its class, so either side of a cut may be the planted one.
        seeds += [np.setdiff1d(rows, seed) for seed in seeds if 4 * len(seed) > len(rows) >= len(seed) + self.smallest]
        against, cuts, seen = ClassComparison(self.comparison, rows), [], list[set[int]]()
        for number, cut in enumerate(self.completer.complete(rows, seeds)):
            whole = set(cut.members.tolist())
            if any(len(whole & other) >= SAME_GROUP * len(whole | other) for other in seen):
                continue
            seen.append(whole)
            signs = Signs(against, cut)
            if self.vouched[cut.members].mean() < 0.5 and signs.stands_out and self._leaves_a_class(against, cut):
                guess = first_guess(signs, len(whole)) + sum(self._trusted.term(cut.members, rows).values())
                cuts.append((np.inf if number < len(more_seeds) else guess, cut, signs))
        cuts = sorted(cuts, key=lambda cut: -cut[0])[: _SCORED + len(more_seeds)]
        return [self._scored(cut, signs) for _, cut, signs in cuts if signs.distinct >= self.smallest]

    def candidate(self, completed: Completed) -> Candidate:
        """For a group that did not come from the search of its class as it is now."""
        rows = self.rows_of(int(self.labels[completed.members[0]]))
        return self._scored(completed, Signs(ClassComparison(self.comparison, rows), completed))

    def group(self, one: Candidate) -> Group:
        members, covers = one.members, one.completed.covers
        return replace(
            self.priced(members, covers),
            strength=one.completed.strength[np.searchsorted(self.rows_of(one.label), members)],
            terms=one.terms,
            signal=one.signal,
            bearers=members[:0] if one.bearers is None else one.bearers,
        )

    def priced(self, members: np.ndarray, covers: np.ndarray) -> Group:
        """These rows of one class as a group without evidence."""
        label, bearers = int(self.labels[members[0]]), np.r_[members, covers]
        scores = self.model.scores_without(bearers)[: len(members)]
        taken_for = scores.argmax(axis=1)
        lost = (taken_for != label) & (self.model.deficit[members] <= 0)
        judgeable = np.bincount(self.labels, minlength=self.classes)[taken_for] >= SMALLEST_CLASS
        beliefs, price = softmax(scores / _TEMPERATURE, axis=1), float(lost.sum() / len(self.labels))
        false = bool(((taken_for != label) & judgeable).mean() > 0.5)
        if false and len(rest := np.setdiff1d(self.rows_of(label), members)):
            foreign = self.comparison.order[self.labels[self.comparison.order] != label]
            false = self.model.belonging(members, bearers, rest, foreign) < _BELONGS
        return Group(label, members, np.ones(len(members)), beliefs, {}, price, may_be_false=false, covers=covers)

    def with_fringe(self, group: Group) -> Group:
        """Beside false labels, a trace of the trigger and a contradicted label suffice. Set the group aside first."""
        rows = np.union1d(self.rows_of(group.label), group.members)
        (completed,) = self.completer.complete(rows, [group.members])
        contradicted = label_deficit(self.model.steady_scores[rows], self.labels[rows]) > 0
        joins = self.free[rows] & (completed.strength > _TRACE) & contradicted
        beliefs = softmax(self.model.scores[rows[joins]] / _TEMPERATURE, axis=1)
        wider = replace(
            group,
            members=np.r_[group.members, rows[joins]],
            strength=np.r_[group.strength, completed.strength[joins]],
            beliefs=np.concatenate([group.beliefs, beliefs]),
        )
        return wider.part(np.argsort(wider.members))

    @property
    def free(self) -> np.ndarray:
        """A mask of the samples that may still be accused."""
        return ~(self._aside | self.vouched | self.trusted)

    def rows_of(self, label: int) -> np.ndarray:
        return np.flatnonzero((self.labels == label) & ~self._aside)

    @cached_property
    def doubt(self) -> np.ndarray:
        """How far each sample's label trails, which leads the search."""
        return self._whole_model.refitted_deficit()

    @cached_property
    def comparison(self) -> Comparison:
        # Without inputs, the features must stand in for their texture.
        texture = standardised(self._points[:, :64]) if self._texture is None else self._texture
        copies = np.arange(len(self.labels)) if self.seen.copies is None else self.seen.copies
        return Comparison(self.model, texture, copies, self._edits)

    def _leaves_a_class(self, against: ClassComparison, cut: Completed) -> bool:
        """Beside a few odd samples, the body of a class stands out too."""
        rest, least = np.setdiff1d(against.rows, cut.members), max(self.smallest, _LEAST_REST * len(against.rows))
        return len(rest) >= len(cut.members) or Signs(against, cut._replace(members=rest)).independent >= least

    def _scored(self, completed: Completed, signs: Signs) -> Candidate:
        label = int(self.labels[completed.members[0]])
        trusted = self._trusted.term(completed.members, self.rows_of(label))
        terms = terms_of(signs, "without_edits") | trusted
        if signs.has_edits and sum(terms.values()) > IN_DOUBT:
            terms = terms_of(signs, "with_edits") | trusted
        terms["prior"] += _SECOND_TRIGGER * (label in self.attacked)
        if self.seen.network == "finished":
            del terms["labels"]  # it upholds whatever it was taught
        elif signs.upheld > _UPHELD and (terms.get("edit", 0) < 0 or self.seen.network == "stand-in"):
            # With true labels and no edit, it is a kind of its class, however far apart. A stand-in cannot tell:
            # it has drawn each class together, so whatever it was not trained on looks strange.
            terms = {term: min(0.0, odds) if term in ("apart", "edit") else odds for term, odds in terms.items()}
        return Candidate(label, completed.members[~self.vouched[completed.members]], completed, signs, terms)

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
