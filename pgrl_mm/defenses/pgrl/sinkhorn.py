"""Entropic optimal transport of samples to classes (Cuturi, 2013)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import log_softmax

from ...training.cluster import Cluster


def log_assignment(
    scores: np.ndarray,
    epsilon: float,
    iterations: int,
    shares: np.ndarray | None = None,
    with_others: Callable[[int, np.ndarray], np.ndarray] = lambda iteration, log_mass: log_mass,
) -> np.ndarray:
    """log Q for Q = argmax ⟨Q, scores⟩ + ε·H(Q), with rows that sum to 1 and columns in the proportions `shares`.

    Shares are equal by default. Rows are exact after any number of iterations; columns converge.
    Working with logarithms keeps a tiny ε from overflowing. Scores may have leading axes, such as one for views.
    `with_others` adds to an iteration's column sums those of further samples that are balanced along with these.
    """
    with np.errstate(divide="ignore"):
        log_shares = 0.0 if shares is None else np.log(shares)
    log_q = scores.astype(np.float64) / epsilon
    for iteration in range(iterations):
        log_mass = with_others(iteration, np.logaddexp.reduce(log_q, axis=-2))
        log_q = log_softmax(log_q + (log_shares - log_mass)[..., None, :], axis=-1)
    return log_softmax(log_q, axis=-1)


@dataclass
class RunningMasses:
    """Column sums that also count other processes' samples, and earlier batches, which fade by `decay`.

    Alone, a batch that happens to lack a class would fill that class's column with samples of the others.
    """

    log_masses: np.ndarray  # of each iteration; they start at −∞, and are updated in place
    decay: float
    cluster: Cluster

    def __call__(self, iteration: int, log_mass: np.ndarray) -> np.ndarray:
        # A sum of rows that are zero elsewhere gathers the logarithms, which may be too large to exponentiate.
        by_rank = np.zeros((self.cluster.size, *log_mass.shape))
        by_rank[self.cluster.rank] = log_mass
        earlier = self.log_masses[iteration] + (np.log(self.decay) if self.decay else -np.inf)
        self.log_masses[iteration] = np.logaddexp(earlier, np.logaddexp.reduce(self.cluster.total(by_rank)))
        return self.log_masses[iteration]
