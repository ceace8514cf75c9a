"""LCV on fixed points, in rounds of ridge regression.

A ridge score is the product with a class's whitened mean, so that mean is the prototype. A projection head would learn
a trigger from the little poison that agrees by chance, and then accept the rest. A penalised ridge does not.
"""

import numpy as np

from ...training.ridge import Ridge, one_hot
from .lcv import label_deficit
from .settings import PgrlSettings
from .sinkhorn import log_assignment

_ROUNDS = 5
_WEIGHT_OF_BACKING = 3


def verify_labels(points: np.ndarray, labels: np.ndarray, may_teach: np.ndarray, settings: PgrlSettings) -> np.ndarray:
    """Positive for each untrusted sample whose label is rejected. The trusted samples come last.

    The prototypes are those of the trusted samples at first, and then of all that agree. That rejects hard samples
    as well as poison, so a label may trail by the tolerance in the end. A hard sample is alone, whereas poison backs
    itself up: what a label gains once the rejected samples teach too counts against it.
    """
    rows, targets = np.arange(len(may_teach)), one_hot(labels, labels.max() + 1)
    shares = np.bincount(labels) if settings.marginals == "observed" else None
    iterations = settings.sinkhorn_iterations if settings.transport else 0
    agrees = np.zeros(len(rows), bool)
    for _ in range(_ROUNDS):
        teachers = np.r_[rows[agrees & may_teach], len(rows) : len(labels)]
        fit = Ridge(points[teachers]).fit(targets[teachers])
        kernel, bias = fit.linear()
        scores = points @ kernel + bias
        log_q = log_assignment(scores[rows], settings.epsilon, iterations, shares)
        deficit = settings.epsilon * label_deficit(log_q, labels[rows])
        agrees = deficit <= 0
    scores[teachers] = fit.left_out(np.arange(len(teachers)))
    backing = Ridge(points).fit(targets, fit.penalty).left_out(rows) - scores[rows]
    return deficit + _WEIGHT_OF_BACKING * backing[rows, labels[rows]] - settings.tolerance
