"""Entropic optimal transport of samples to classes (Cuturi, 2013)."""

import numpy as np
from scipy.special import logsumexp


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
