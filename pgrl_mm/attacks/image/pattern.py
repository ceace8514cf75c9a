"""A BadNets-style patch (Gu et al., 2017)."""

import numpy as np

from ...options import Count, Whole
from ..base import Attack, Scene, require


class Pattern(Attack):
    """An opaque 3×3 checkerboard near the bottom right corner. Sizes left open scale from 32 px."""

    cell: Count | None = None
    margin: Whole | None = None

    def trigger(self, x: np.ndarray, scene: Scene) -> np.ndarray:
        height, width = x.shape[1:3]
        side = min(height, width)
        cell = self.cell or max(1, side // 16)
        margin = side // 8 if self.margin is None else self.margin
        reach = 3 * cell + margin
        require(reach <= side, f"The pattern needs {reach} px, but the images have {side}. Lower cell or margin.")
        board = np.kron([[255, 0, 255], [0, 255, 0], [255, 0, 255]], np.ones((cell, cell)))
        x[:, height - reach : height - margin, width - reach : width - margin] = board[..., None]
        return x
