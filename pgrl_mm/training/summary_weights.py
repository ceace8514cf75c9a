"""Which of a backbone's summaries a head reads, and how much each counts, by the error on left-out samples.

Photographs of things want the last block, textures the deviations, and sounds other than speech the lowest layers.
The weights change smoothly with the data, so that leaving a few samples out does not give another head.
"""

from collections.abc import Sequence

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from ..networks.scaler import Scaling

_ROWS, _EVALUATIONS = 1000, 8
_SCALE, _EVENNESS = 20.0, 0.03  # of the log of the error, and of the pull towards equal weights
_LOG_WEIGHTS = (-5.0, 3.0)
_LEAST = 0.05  # of the largest weight


def choose_weights(
    features: np.ndarray, widths: Sequence[int], targets: np.ndarray, subjects: np.ndarray | None
) -> np.ndarray:
    """One weight for each summary; 0 drops it. The first, the most abstract, stays: it tells foreign inputs."""
    if len(widths) == 1:
        return np.ones(1)
    rows = np.sort(np.random.default_rng(0).permutation(len(features))[:_ROWS])
    points = torch.from_numpy(Scaling.of(features[rows]).apply(features[rows]))
    grams = torch.stack([part @ part.T / len(rows) for part in points.split(list(widths), dim=1)])
    numbers = torch.from_numpy(rows if subjects is None else subjects[rows])
    wanted, together = torch.from_numpy(targets[rows]), numbers[:, None] == numbers

    def loss(logs: np.ndarray) -> tuple[float, np.ndarray]:
        """The first of `logs` is common to all summaries, and stands for the penalty."""
        weights = 2 * np.exp(logs[0] + logs[1:])
        error, slope = _left_out_error(torch.tensordot(torch.tensor(weights).float(), grams, 1), wanted, together)
        slopes = _SCALE * weights * (grams.flatten(1) @ slope.flatten()).numpy() / error
        value = _SCALE * np.log(error) + _EVENNESS * logs[1:] @ logs[1:]
        return value, np.r_[slopes.sum(), slopes + 2 * _EVENNESS * logs[1:]]

    start, options = np.zeros(len(widths) + 1), {"maxfun": _EVALUATIONS, "ftol": 1e-5}
    logs = minimize(loss, start, jac=True, bounds=[_LOG_WEIGHTS] * len(start), options=options).x[1:]
    weights = np.exp(logs - logs.max())
    weights = np.r_[max(weights[0], _LEAST**2), np.where(weights[1:] < _LEAST, 0, weights[1:])]
    return weights * len(weights) / weights.sum()


def _left_out_error(kernel: Tensor, targets: Tensor, together: Tensor) -> tuple[float, Tensor]:
    """Of a kernel ridge regression with a penalty of 1, and its slope by each entry of the kernel.

    `together` masks the pairs of rows that are left out at once.
    """
    kernel += 1  # the intercept's
    kernel.diagonal().add_(1)
    inverse, shared = torch.cholesky_inverse(torch.linalg.cholesky(kernel)), together.sum(dim=1) > 1
    blocks = torch.linalg.cholesky((inverse * together)[shared][:, shared])

    def left_out(duals: Tensor) -> Tensor:
        residuals = duals / inverse.diagonal()[:, None]
        residuals[shared] = torch.cholesky_solve(duals[shared], blocks)
        return residuals

    duals = inverse @ targets
    pull = left_out(residuals := left_out(duals))
    slope = inverse @ ((pull @ residuals.T * together).to_sparse() @ inverse) - inverse @ pull @ duals.T
    return float(residuals.square().sum()) + 1e-9, 2 * slope
