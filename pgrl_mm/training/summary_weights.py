"""Which of a backbone's summaries a head reads, and how much each counts, by the error on left-out samples.

Photographs of things want the last block, textures the deviations, and sounds other than speech the lowest layers.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..networks.scaler import Scaling
from .ridge import shared_places

_ROWS = 1000
_PENALTIES = (0.1, 0.5, 2.5)  # for each sample
_LEAST, _WEIGHTS = 0.05, (4.0, 16.0)  # beside the 1 that each starts with
_NOISE = 0.003  # of the error: a summary must gain more to stay, or to count for more


def choose_weights(
    features: np.ndarray, widths: Sequence[int], targets: np.ndarray, subjects: np.ndarray | None
) -> np.ndarray:
    """One weight for each summary; 0 drops it. The first, the most abstract, stays: it tells foreign inputs."""
    weights = np.ones(len(widths))
    if len(widths) == 1:
        return weights
    rows = np.sort(np.random.default_rng(0).permutation(len(features))[:_ROWS])
    points = torch.from_numpy(Scaling.of(features[rows]).apply(features[rows]))
    grams = [part @ part.T / len(rows) for part in points.split(list(widths), dim=1)]
    wanted, together = (
        torch.from_numpy(targets[rows]),
        list(shared_places(None if subjects is None else subjects[rows])),
    )

    def error(weights: np.ndarray, penalty: float) -> float:
        kernel = torch.ones_like(grams[0])  # the intercept's
        for gram, weight in zip(grams, weights, strict=True):
            kernel.add_(gram, alpha=weight / penalty)
        return _left_out_error(kernel, wanted, together)

    least, penalty = min((error(weights, penalty), penalty) for penalty in _PENALTIES)
    for number in reversed(range(len(widths))):
        for weight in (0.0, *_WEIGHTS) if number else (_LEAST, *_WEIGHTS):
            tried = np.where(np.arange(len(widths)) == number, weight, weights)
            found, less = error(tried, penalty), weight < 1
            if better := found < least * (1 + _NOISE if less else 1 - _NOISE):
                least, weights = found, tried
            if better == less:  # it was dropped, or more of it gains nothing
                break
    return weights


def _left_out_error(kernel: Tensor, targets: Tensor, together: list[np.ndarray]) -> float:
    """Of a kernel ridge regression with a penalty of 1. The rows of each part of `together` are left out at once."""
    kernel.diagonal().add_(1)
    inverse = torch.cholesky_inverse(torch.linalg.cholesky(kernel))
    duals = inverse @ targets
    residuals = duals / inverse.diagonal()[:, None]
    for rows in together:
        residuals[rows] = torch.linalg.solve(inverse[rows][:, rows], duals[rows])
    return float(residuals.square().sum())
