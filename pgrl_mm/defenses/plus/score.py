"""The log-odds that a group was planted: a weighted sum of its signs."""

import json
from functools import cache
from importlib.resources import files

import numpy as np
from scipy.stats import binom

from .signs import Signs

WEIGHTS_FILE = "score_weights.json"  # benchmarks/decision_fit.py writes it
_WRONG_TRUSTED = 0.01  # the chance that a trusted sample is poison after all


@cache
def fitted_weights() -> dict[str, float]:
    return dict(json.loads((files(__package__) / WEIGHTS_FILE).read_text("utf-8")))


def odds_of(signs: Signs) -> float:
    return sum(weight * (1 if name == "constant" else signs[name]) for name, weight in fitted_weights().items())


def trusted_excuse(inside: np.ndarray, trusted: np.ndarray) -> float:
    """Log-odds of at most 0, from how many of a class's trusted samples are in the group. Both are masks."""
    found, count = (inside & trusted).sum(), trusted.sum()
    if found < 2:
        return 0.0
    natural = binom.logpmf(found, count, np.clip(inside.mean(), 2 * _WRONG_TRUSTED, 0.99))
    return float(min(0, binom.logpmf(found, count, _WRONG_TRUSTED) - natural))
