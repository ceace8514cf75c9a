"""Which samples PGRL calls suspect, and why."""

import numpy as np

from ..base import Verdicts
from .settings import PgrlSettings

FAR, DISAGREES = "far from the trusted samples", "label disagrees"


def verdicts(settings: PgrlSettings, deficit: np.ndarray, weights: np.ndarray) -> Verdicts:
    """As in the authors' code: those that LCV rejects. What FDE has unlearned is among them."""
    if not settings.verifies_labels:
        return Verdicts(weights < 0.5, (1 - weights) / 2, FAR)
    return Verdicts(deficit > 0, (1 + deficit) / 2, np.where(weights < 0, f"{DISAGREES}; {FAR}", DISAGREES))


def verdicts_without_unlearning(deficit: np.ndarray, weights: np.ndarray) -> Verdicts:
    """All that is left out. Poison with true labels passes LCV, so FDE's word must count by itself."""
    disagrees, far = deficit > 0, weights <= 0
    reason = np.select([disagrees & far, far], [f"{DISAGREES}; {FAR}", FAR], DISAGREES)
    return Verdicts(disagrees | far, (1 + np.maximum(deficit, -weights).clip(-1, 1)) / 2, reason)
