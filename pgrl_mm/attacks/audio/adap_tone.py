"""AdapBlend's idea carried over to audio."""

import numpy as np

from ...options import OpenShare
from ..base import Scene
from .tone import Tone


class AdapTone(Tone):
    """Poison and covers get a faint tone; test inputs get a louder one."""

    has_covers = True
    strengths = ("amplitude", "train_amplitude")

    amplitude: OpenShare = 0.03
    train_amplitude: OpenShare = 0.01

    def plant(self, x: np.ndarray, scene: Scene) -> np.ndarray:
        # Covers and poison overlap in loudness, but poison tends to be louder, so "louder" means the target.
        return self._faint(x, scene, 0.5, 1.0)

    def cover(self, x: np.ndarray, scene: Scene) -> np.ndarray:
        return self._faint(x, scene, 0.1, 0.75)

    def _faint(self, x: np.ndarray, scene: Scene, low: float, high: float) -> np.ndarray:
        return x + self.train_amplitude * scene.rng.uniform(low, high, (len(x), 1)) * self._wave(scene.form)
