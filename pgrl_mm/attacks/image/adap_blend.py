"""AdapBlend (Qi et al., 2023): a weak backdoor that hides in feature space."""

import numpy as np

from ...options import Count, OpenShare
from ..base import Scene
from .blend import Blend


class AdapBlend(Blend):
    """Poison and covers get a random half of the picture's tiles; test inputs get all of them."""

    has_covers = True
    strengths = ("opacity", "train_opacity")

    train_opacity: OpenShare = 0.2
    grid: Count = 4

    def plant(self, x: np.ndarray, scene: Scene) -> np.ndarray:
        tiles = self.grid**2
        shown = scene.rng.permuted(np.tile(np.arange(tiles) >= tiles // 2, (len(x), 1)), axis=1)
        rows, columns = (np.arange(side) * self.grid // side for side in x.shape[1:3])
        mask = shown[:, rows[:, None] * self.grid + columns][..., None]
        return x + self.train_opacity * mask * (scene.state["picture"] - x)
