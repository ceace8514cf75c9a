"""Freq, the trigger of CTRL (Li et al., 2023)."""

import numpy as np
from scipy.fft import idctn

from ...options import Count, Positive
from ..base import Attack, Scene

RGB_TO_YUV = np.array([[0.299, 0.587, 0.114], [-0.147, -0.289, 0.436], [0.615, -0.515, -0.100]])


class Freq(Attack):
    """Raises the middle and the last diagonal DCT coefficient of each window, in U and V (or in grey)."""

    clean_label = True
    default_target = 0
    strengths = ("magnitude",)

    magnitude: Positive = 500.0  # for a 32×32 window; it is scaled so that other windows look as strong
    window: Count = 32

    def trigger(self, x: np.ndarray, scene: Scene) -> np.ndarray:
        height, width, channels = x.shape[1:]
        side = min(self.window, height, width)
        coefficients = np.zeros((side, side))
        for position in (side // 2 - 1, side - 1):
            coefficients[position, position] = self.magnitude * side / 32
        # The DCT is linear, so the trigger is one fixed picture.
        wave = idctn(coefficients, norm="ortho")[np.arange(height)[:, None] % side, np.arange(width) % side]
        colour = np.linalg.solve(RGB_TO_YUV, [0, 1, 1]) if channels == 3 else np.ones(1)
        return x + wave[..., None] * colour
