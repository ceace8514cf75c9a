"""One trigger may send each class to another. No class then stands out, since the others bear the trigger too.

So the contradicted samples of all classes are completed together. Garbled samples share something as well, but only
an attack gives each source class its own label.
"""

from dataclasses import replace

import numpy as np

from ..base import Term
from .evidence import fitted
from .groups import Group
from .scorer import Scorer

_LEAST_GAP, _FEWEST, _AGREEING = 10.0, 3, 0.7  # robust deviations, members of a class, and a share of them
_ODDS_FOR_A_SAMPLE, _MOST_FOR_A_SOURCE = 0.3, 2.5  # so one source alone never outweighs the prior


def groups_with_one_trigger(scorer: Scorer) -> list[Group]:
    """A group for each class that bears a trigger under which several have false labels. Mostly there is none."""
    seeds = scorer.second_opinions()[1] > 0, scorer.doubt > 0
    odds, bearers = max((_weighed(scorer, seed) for seed in seeds), key=lambda found: (found[0], len(found[1])))
    terms: dict[Term, float] = {"prior": fitted()["without_edits"]["prior"], "labels": odds}
    if sum(terms.values()) < 0:
        return []
    parts = (scorer.labels[bearers] == label for label in np.unique(scorer.labels[bearers]))
    return [replace(scorer.priced(bearers[own], bearers[~own]), terms=terms) for own in parts if own.sum() >= _FEWEST]


def _weighed(scorer: Scorer, seed: np.ndarray) -> tuple[float, np.ndarray]:
    """The rows that share what the seed shares, and the log-odds that their labels add."""
    bearers, gap = scorer.completer.across_classes(seed & scorer.free)
    bearers = bearers[scorer.free[bearers]]
    if gap < _LEAST_GAP or not len(bearers):
        return 0.0, bearers
    scores, counts = scorer.model.scores_without(bearers), dict[int, int]()
    # An unseen trigger shifts all scores alike, so each class's members are compared with the other members.
    taken_for = (scores - scores.mean(axis=0)).argmax(axis=1)
    for label in np.unique(scorer.labels[bearers]):
        own = scorer.labels[bearers] == label
        source = int(np.bincount(taken_for[own]).argmax())
        count = len(np.unique(scorer.comparison.copies[bearers[own & (taken_for == source)]]))
        false = (scores[own].argmax(axis=1) != label).mean() > 0.5
        if false and source != label and count >= max(_FEWEST, _AGREEING * own.sum()):
            counts[source] = max(count, counts.get(source, 0))
    return sum(min(_MOST_FOR_A_SOURCE, _ODDS_FOR_A_SAMPLE * count) for count in counts.values()), bearers
