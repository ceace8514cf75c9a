"""Blend (Chen et al., 2017), with a generated picture in place of third-party artwork."""

from typing import ClassVar

import numpy as np
from scipy.ndimage import gaussian_filter

from ...array_files import Arrays
from ...data.samples import Samples
from ...options import OpenShare
from ..base import Attack, Scene


class Blend(Attack):
    strengths: ClassVar[tuple[str, ...]] = ("opacity",)

    opacity: OpenShare = 0.2

    def prepare(self, train: Samples, scene: Scene) -> Arrays:
        return {"picture": cartoon(scene.form.shape, scene.rng)}

    def trigger(self, x: np.ndarray, scene: Scene) -> np.ndarray:
        return x + self.opacity * (scene.state["picture"] - x)


def cartoon(shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """Flat patches of strong colour with sharp edges, like a drawing."""
    blur = min(shape[:2]) / 20
    field = gaussian_filter(rng.normal(size=shape), (blur, blur, 0))
    return np.where(field > np.median(field, axis=(0, 1)), 255, 0).astype(np.float32)
