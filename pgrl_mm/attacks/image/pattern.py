"""A BadNets-style patch (Gu et al., 2017)."""

import math
from typing import Any

import numpy as np

from ...modalities.formats import Format
from ...options import Count, Whole
from ..base import Attack, Scene, require


class Pattern(Attack):
    """An opaque 3×3 checkerboard near the bottom right corner. Sizes left open scale from 32 px."""

    cell: Count | None = None
    margin: Whole | None = None

    def stronger(self, form: Format) -> dict[str, Any]:
        side = min(form.shape[:2])
        cell, margin = self._sizes(side)
        larger = min(math.ceil(cell * 2**0.5), (side - margin) // 3)
        return {"cell": larger} if larger > cell else {}

    def _sizes(self, side: int) -> tuple[int, int]:
        return self.cell or max(1, side // 16), side // 8 if self.margin is None else self.margin

    def trigger(self, x: np.ndarray, scene: Scene) -> np.ndarray:
        height, width = x.shape[1:3]
        side = min(height, width)
        cell, margin = self._sizes(side)
        reach = 3 * cell + margin
        require(reach <= side, f"The pattern needs {reach} px, but the images have {side}. Lower cell or margin.")
        board = np.kron([[255, 0, 255], [0, 255, 0], [255, 0, 255]], np.ones((cell, cell)))
        x[:, height - reach : height - margin, width - reach : width - margin] = board[..., None]
        return x
