"""Entropic optimal transport of samples to classes (Cuturi, 2013)."""

from collections.abc import Callable

import numpy as np
from scipy.special import log_softmax, logsumexp


def log_assignment(scores: np.ndarray, epsilon: float, iterations: int, shares: np.ndarray | None = None) -> np.ndarray:
    """log Q for Q = argmax ⟨Q, scores⟩ + ε·H(Q), with rows that sum to 1 and columns to n·shares.

    Shares are equal by default. Rows are exact after any number of iterations; columns converge.
    Working with logarithms keeps a tiny ε from overflowing.
    """
    n, k = scores.shape
    with np.errstate(divide="ignore"):
        log_columns = np.log(n * (np.full(k, 1 / k) if shares is None else shares / shares.sum()))
    kernel = scores.astype(np.float64) / epsilon
    log_q, row_offsets = kernel - logsumexp(kernel, axis=1, keepdims=True), 0.0
    for _ in range(iterations):
        balanced = kernel + log_columns - logsumexp(kernel - row_offsets, axis=0)
        row_offsets = logsumexp(balanced, axis=1, keepdims=True)
        log_q = balanced - row_offsets
    return log_q


def streamed_log_assignment(
    scores: np.ndarray,
    epsilon: float,
    log_masses: np.ndarray,
    decay: float,
    shares: np.ndarray,
    combine: Callable[[np.ndarray], np.ndarray] = lambda log_mass: log_mass,
) -> np.ndarray:
    """`log_assignment` for one batch of a stream, whose column sums also count earlier batches, fading by `decay`.

    Alone, a batch that happens to lack a class would fill that class's column with samples of the others.
    `log_masses` holds the column sums of each iteration. It starts at −∞ and is updated in place.
    `combine` adds the sums of other processes. Scores may have leading axes, such as one for views.
    """
    with np.errstate(divide="ignore"):
        log_decay, log_shares = np.log(decay), np.log(shares)
    log_q = scores.astype(np.float64) / epsilon
    for log_mass in log_masses:
        np.logaddexp(log_mass + log_decay, combine(logsumexp(log_q, axis=-2)), out=log_mass)
        log_q = log_softmax(log_q + (log_shares - log_mass)[..., None, :], axis=-1)
    return log_softmax(log_q, axis=-1)
