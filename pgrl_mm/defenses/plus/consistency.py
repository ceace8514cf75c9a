"""Label consistency: how wrong each label looks to the network."""

import math

import numpy as np

from ..pgrl.lcv import label_deficit
from ..pgrl.sinkhorn import log_assignment

CLEAR_DISAGREEMENT = math.log(10)
_TRANSPORT_ROWS = 8192


def transported_deficits(logits: np.ndarray, labels: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """How far each label trails the best other class once every class has been given its share."""
    deficits = np.zeros(len(labels))
    parts = math.ceil(len(labels) / _TRANSPORT_ROWS)
    for part in (slice(i, None, parts) for i in range(parts)):
        deficits[part] = label_deficit(log_assignment(logits[part], 1.0, 5, shares), labels[part])
    return deficits
