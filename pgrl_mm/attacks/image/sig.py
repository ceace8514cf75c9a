"""SIG (Barni et al., 2019)."""

import numpy as np

from ...options import Positive
from ..base import Attack, Scene, require


class Sig(Attack):
    clean_label = True
    strengths = ("amplitude",)

    amplitude: Positive = 20.0
    cycles: Positive = 6.0

    def trigger(self, x: np.ndarray, scene: Scene) -> np.ndarray:
        width = x.shape[2]
        require(2 * self.cycles < width, f"{self.cycles:g} cycles do not fit in {width} px. Lower attack.cycles.")
        return x + self.amplitude * np.sin(2 * np.pi * self.cycles * np.arange(width) / width)[:, None]
