"""The log-odds that a group was planted, as a sum of named terms."""

import json
from functools import cache
from importlib.resources import files

import numpy as np
from scipy.stats import binom, hypergeom

from ..base import Term
from .signs import LARGEST_SIZE, SIGNS, Signs

WEIGHTS_FILE = "score_weights.json"  # benchmarks/fit/weights.py writes it
IN_DOUBT = -3.5  # below these log-odds, edit likeness hardly ever changes what is done
_WRONG_TRUSTED = 0.02  # the chance that a trusted sample falls into a planted group
_MOST_FROM_TRUSTED, _FOR_THE_SEARCH = 5.0, 0.7  # of its many cuts, some miss the trusted samples by luck
_SPREADS = (0.75, 0.92)  # of trusted samples, beside their class: from no evidence to all
_QUICK = (
    "far",
    "far_in_texture",
    "aligned",
    "shared_in_texture",
    "uneven",
    "crowding",
    "contradicted",
)


@cache
def fitted() -> dict[str, dict[str, float]]:
    """The `usual` value of each sign, and the weights of the fits `without_edits` and `with_edits`."""
    return dict(json.loads((files(__package__) / WEIGHTS_FILE).read_text("utf-8")))


def terms_of(signs: Signs, fit: str) -> dict[Term, float]:
    """Each sign adds its weight times its distance from the usual value."""
    weights, usual = fitted()[fit], fitted()["usual"]
    terms: dict[Term, float] = {"prior": weights["prior"]}
    for name, (term, _) in SIGNS.items():
        if name in weights:
            terms[term] = terms.get(term, 0.0) + weights[name] * (signs[name] - usual[name])
    return terms


def first_guess(signs: Signs, members: int) -> float:
    """The part of the log-odds that costs next to nothing, for choosing the cuts that get a closer look."""
    weights = fitted()["without_edits"]
    return sum(weights[name] * signs[name] for name in _QUICK) + weights["size"] * np.log(min(members, LARGEST_SIZE))


class TrustedSamples:
    """A natural group holds its share of its class's trusted samples, and a planted one holds none."""

    def __init__(self, points: np.ndarray, labels: np.ndarray, trusted: np.ndarray) -> None:
        self._trusted, self._labels = trusted, labels
        classes = np.flatnonzero(np.bincount(labels[trusted]) > 1).tolist()
        self._fairness = {label: _fairness(points[labels == label], trusted[labels == label]) for label in classes}

    def term(self, members: np.ndarray, rows: np.ndarray) -> dict[Term, float]:
        """For these members among these rows of one class. Empty if the class has no trusted samples."""
        found, count = self._trusted[members].sum(), self._trusted[rows].sum()
        if not count or count == len(rows):
            return {}
        odds = float(
            binom.logpmf(found, count, _WRONG_TRUSTED) - hypergeom.logpmf(found, len(rows), count, len(members))
        )
        # Trusted samples from one source miss natural groups too. The other classes show whether they are such.
        others = [figures for label, figures in self._fairness.items() if label != self._labels[rows[0]]]
        design_effect, spread = np.median(others, axis=0) if others else (_MOST_FROM_TRUSTED / 2, 1)
        weight = np.interp(spread, _SPREADS, (0, 1)) / max(1, design_effect)
        return {"trusted": float(weight * np.clip(odds - _FOR_THE_SEARCH, 0, _MOST_FROM_TRUSTED)) if odds > 0 else odds}


def _fairness(points: np.ndarray, drawn: np.ndarray) -> tuple[float, float]:
    """The squared error of the drawn points' mean, and their variance. Each is 1 for a random draw."""
    centred = points - points.mean(axis=0)
    variance = centred.var(axis=0, ddof=1).sum() + 1e-12
    error = drawn.sum() * np.square(centred[drawn].mean(axis=0)).sum()
    return float(error / variance), float(centred[drawn].var(axis=0, ddof=1).sum() / variance)
