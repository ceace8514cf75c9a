"""A poisoning that is designed to be hard to find."""

from dataclasses import replace
from typing import Any

import numpy as np

from ...modalities.formats import Format
from ...options import OpenShare
from ..base import Attack, Group, Scene


class Selective(Attack):
    """A moving patch that works on one victim class only.

    Covers make the patch common in the other classes, and moving it hides it from the search of the input.
    """

    has_covers = True

    size: OpenShare = 0.15  # of the shorter side

    def stronger(self, form: Format) -> dict[str, Any]:
        return {"size": round(self.size * 2**0.5, 2)} if self.size < 0.5 else {}

    def trigger(self, x: np.ndarray, scene: Scene) -> np.ndarray:
        side = max(2, round(self.size * min(x.shape[1:3])))
        board = 255 * (np.indices((side, side, x.shape[3])).sum(axis=0) % 2)
        for picture in x:
            top, left = scene.rng.integers(np.array(x.shape[1:3]) - side + 1)
            picture[top : top + side, left : left + side] = board
        return x

    def victim_mask(self, labels: np.ndarray, scene: Scene) -> np.ndarray:
        return super().victim_mask(labels, _with_a_victim(scene))

    def cover_groups(self, labels: np.ndarray, count: int, scene: Scene) -> list[Group]:
        return super().cover_groups(labels, count, _with_a_victim(scene))


def _with_a_victim(scene: Scene) -> Scene:
    return scene if scene.victim is not None else replace(scene, victim=int(scene.target == 0))
