"""Effects edit samples. The attack `random` plants one, and the default defence learns from them what edits do."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

KNOBS = 12


@dataclass(frozen=True)
class Look:
    """What fixes one effect's appearance."""

    form: Any
    knobs: np.ndarray  # uniform from 0 to 1
    noise: np.ndarray  # standard normal, in the shape of one sample

    def between(self, knob: int, low: float, high: float) -> float:
        return float(low + self.knobs[knob] * (high - low))

    def ratio_between(self, knob: int, low: float, high: float) -> float:
        return float(low * (high / low) ** self.knobs[knob])


# (one sample, the look, a generator for what varies between samples) -> the sample at full strength
Effect = Callable[[np.ndarray, Look, np.random.Generator], np.ndarray]
