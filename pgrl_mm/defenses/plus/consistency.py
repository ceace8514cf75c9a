"""Label consistency: for weak backdoors, which never stand apart but leave many labels looking wrong."""

import math

import numpy as np

from ..pgrl.lcv import label_deficit
from ..pgrl.sinkhorn import log_assignment

_TRANSPORT_ROWS = 8192


def transported_deficits(logits: np.ndarray, labels: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """How far each label trails the best other class once every class has been given its share."""
    deficits = np.zeros(len(labels))
    parts = math.ceil(len(labels) / _TRANSPORT_ROWS)
    for part in (slice(i, None, parts) for i in range(parts)):
        deficits[part] = label_deficit(log_assignment(logits[part], 1.0, 5, shares), labels[part])
    return deficits


def stranger_shares(logits: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Per class, the share of samples that look like members of other classes. Class sizes play no part.

    Half of any relabelled samples score below the other classes' median for their label; few true ones do.
    """
    normaliser = np.logaddexp.reduce(logits, axis=1)
    shares = np.zeros(logits.shape[1])
    for label in range(len(shares)):
        scores, own = logits[:, label] - normaliser, labels == label
        shares[label] = 2 * (scores[own] < np.median(scores[~own])).mean()
    return shares


def standing_out(shares: np.ndarray, sizes: np.ndarray, least: float, ratio: float) -> np.ndarray:
    """The classes with far more strangers than even the harder of the other classes have."""
    usual = np.array([np.quantile(np.delete(shares, label), 0.85) for label in range(len(shares))])
    sampling_error = np.sqrt(2 * shares / sizes)
    return shares - 2 * sampling_error >= np.maximum(least, ratio * usual)
