"""Temperature scaling (Guo et al., 2017): one divisor of all scores, which so changes no predicted class."""

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import log_softmax

_LOG_TEMPERATURES = (-5.0, 2.0)


def fit_temperature(scores: np.ndarray, targets: np.ndarray) -> float:
    """From the scores of samples that the model has not learned. `targets` has their class probabilities."""
    # As in Platt's scaling: a few samples without an error do not show that there are none.
    wanted = (targets * len(targets) + 1 / targets.shape[1]) / (len(targets) + 1)

    def loss(log_temperature: float) -> float:
        return -float((wanted * log_softmax(scores / np.exp(log_temperature), axis=1)).sum())

    return float(np.exp(minimize_scalar(loss, bounds=_LOG_TEMPERATURES, options={"xatol": 0.01}).x))
