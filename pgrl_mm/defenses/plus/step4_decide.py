"""Step 4, decide: does a group look planted, are its labels false, and can we afford to be wrong?"""

import json
import math
from functools import cache
from importlib.resources import files
from typing import NamedTuple

import numpy as np
from scipy.stats import binom

from ...options import Count, Options, Share
from .marks import Marks
from .step3_signs import Evidence

WEIGHTS_FILE = "step4_weights.json"  # benchmarks/decision_fit.py writes it
_HALF_WEIGHT = 4  # independent members at which the signs count half
_FALSE_MARGIN, _PROOF_MARGIN = 1.0, 5.0  # of log-odds
_SMALL_PRICE = 0.002  # beyond this, the odds must rise with the price
_WRONG_TRUSTED = 0.01  # the chance that a trusted sample is poison after all

# Each card sums the signs into log-odds for one kind of poison: "prior", "constant", and a weight for each sign.
Cards = dict[str, dict[str, float]]


class Standards(Options):
    least_odds: float = 0.0  # the log-odds from which a group is suspected
    least_effect: Share = 0.6  # the share of hosts that a mark must turn, beyond the control's, to be proven
    smallest_group: Count = 4  # copies count once
    most_cost: Share = 0.01  # the accuracy that all groups together may cost, unless their labels are shown false


class Ruling(NamedTuple):
    suspected: bool
    relabelled: bool
    false_labels: bool
    provable: bool  # proven, if its mark works too


@cache
def fitted_cards() -> Cards:
    return dict(json.loads((files(__package__) / WEIGHTS_FILE).read_text("utf-8")))


def strength(independent: float) -> float:
    """A search finds a few odd samples in any class, so a small group's signs count for less."""
    return independent / (independent + _HALF_WEIGHT)


def odds_of(evidence: Evidence, cards: Cards) -> float:
    def odds(card: dict[str, float]) -> float:
        signs = sum(card.get(name, 0) * value for name, value in evidence.signs._asdict().items())
        return card["prior"] + strength(evidence.independent) * (card["constant"] + signs)

    return float(np.logaddexp.reduce([odds(card) for card in cards.values()]))


def capped(odds: float, rules: Standards) -> float:
    """No natural group in the fit comes near a proof, so higher odds say no more."""
    return min(odds, rules.least_odds + _PROOF_MARGIN)


def trusted_excuse(inside: np.ndarray, trusted: np.ndarray) -> float:
    """Log-odds of at most 0, from how many of a class's trusted samples are in the group. Both are masks."""
    found, count = (inside & trusted).sum(), trusted.sum()
    natural = binom.logpmf(found, count, np.clip(inside.mean(), 2 * _WRONG_TRUSTED, 0.99))
    return float(min(0, binom.logpmf(found, count, _WRONG_TRUSTED) - natural)) if found > 1 else 0.0


def rule(odds: float, evidence: Evidence, price: float, rules: Standards, known: bool = False) -> Ruling:
    """The more a mistake would cost, the surer we must be that the labels are false.

    `known`: false labels have already been shown in this class, or with this mark in another.
    """
    excess, relabelled = odds - rules.least_odds, evidence.upheld < 0.5
    suspected = excess >= 0 and evidence.independent >= rules.smallest_group
    needed = 0 if known else _FALSE_MARGIN + math.log(max(1, price / _SMALL_PRICE))
    false_labels = suspected and relabelled and excess >= needed
    return Ruling(suspected, relabelled, false_labels, false_labels and excess >= _PROOF_MARGIN)


def keep_what_costs_too_much(marks: Marks, rules: Standards) -> bool:
    """Groups whose labels may be true share one budget, the likeliest poison first. True if any is kept anew."""
    spent, changed = 0.0, False
    for mark in marks.all:
        if mark.removed and not mark.false_labels:
            total = spent + mark.price
            # A price counts a few samples, so one standard error is kept in reserve.
            if total + math.sqrt(total / len(marks.position)) <= rules.most_cost:
                spent = total
            else:
                mark.removed, mark.remains = False, mark.relabelled or mark.trial.effect >= rules.least_effect
                mark.final, mark.still_labelled, changed = None, None, True
    marks.save()
    return changed
