"""WaNet (Nguyen and Tran, 2021)."""

import numpy as np
import torch
import torch.nn.functional as F

from ...array_files import Arrays
from ...data.samples import Samples
from ...options import Count, Positive
from ..base import Attack, Scene


class WaNet(Attack):
    """One fixed smooth warp. Covers get the same warp with noise added: the paper's noise mode."""

    has_covers = True
    strengths = ("strength",)

    strength: Positive = 0.5
    grid: Count = 4
    resample: bool = False  # as the PGRL authors do: warp a copy of twice the size, which leaves a slight blur

    def prepare(self, train: Samples, scene: Scene) -> Arrays:
        height, width = scene.form.shape[:2]
        control = torch.from_numpy(scene.rng.uniform(-1, 1, (1, 2, self.grid, self.grid)))
        flow = F.interpolate(control / control.abs().mean(), (height, width), mode="bicubic", align_corners=True)
        identity = np.stack(np.meshgrid(np.linspace(-1, 1, width), np.linspace(-1, 1, height)), axis=-1)
        return {"grid": (identity + self.strength * flow[0].permute(1, 2, 0).numpy() / (width, height)).clip(-1, 1)}

    def trigger(self, x: np.ndarray, scene: Scene) -> np.ndarray:
        return self._sample(x, np.repeat(scene.state["grid"][None], len(x), axis=0))

    def cover(self, x: np.ndarray, scene: Scene) -> np.ndarray:
        noise = scene.rng.uniform(-1, 1, (*x.shape[:3], 2)) / (x.shape[2], x.shape[1])
        return self._sample(x, (scene.state["grid"] + noise).clip(-1, 1))

    def _sample(self, x: np.ndarray, grids: np.ndarray) -> np.ndarray:
        maps = torch.from_numpy(x).permute(0, 3, 1, 2)
        if self.resample:
            maps = F.interpolate(maps, scale_factor=2, mode="bilinear")
        return F.grid_sample(maps, torch.from_numpy(grids).float(), align_corners=True).permute(0, 2, 3, 1).numpy()
