"""Batched augmentation of images."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...backend import layers
from ..base import Modality, View
from .contrastive import contrastive_view
from .format import ImageFormat

_SCALE, _OFFSET = 1 / 64, -2.0
# torchvision draws one set of parameters per call, so a batch is transformed in this many groups.
_GROUPS = 8


class ImageModality(Modality):
    form: ImageFormat
    sample_budget = 750_000

    def __init__(self, form: ImageFormat) -> None:
        self.form = form

    def default_backbone(self, samples: int) -> str:
        return "small-cnn" if samples < 30_000 else "medium-cnn"

    @property
    def input_shape(self) -> tuple[int, ...]:
        return self.form.shape

    def prepare(self, stored: np.ndarray) -> np.ndarray:
        return stored

    def front_end(self, raw: Any) -> Any:
        return layers.Rescaling(_SCALE, _OFFSET)(raw)

    def view(self, prepared: Tensor, kind: View) -> Tensor:
        if kind in ("contrastive", "blurred"):
            return contrastive_view(prepared, self.form.flip, blur=kind == "blurred").float() * _SCALE + _OFFSET
        pixels = prepared if kind in ("plain", "warped") else self.shift_and_flip(prepared)
        if kind not in ("plain", "weak"):
            transform = self._transform(kind)
            groups = pixels.permute(0, 3, 1, 2).chunk(_GROUPS)
            pixels = torch.cat([transform(group) for group in groups]).permute(0, 2, 3, 1).contiguous()
        return pixels.float() * _SCALE + _OFFSET

    def shift_and_flip(self, pixels: Tensor) -> Tensor:
        """A random crop after reflect padding, and a flip, as one gather."""
        n, height, width, channels = pixels.shape
        rows, columns = _shifted(n, height), _shifted(n, width)
        if self.form.flip:
            columns = torch.where(torch.rand(n, 1) < 0.5, columns.flip(1), columns)
        starts = (torch.arange(n)[:, None] * height + rows) * width
        index = (starts[:, :, None] + columns[:, None]).flatten().to(pixels.device)
        return pixels.reshape(-1, channels).index_select(0, index).view(pixels.shape)

    def _transform(self, kind: View) -> Any:
        from torchvision.transforms import v2  # takes a second, and most runs never need it

        return v2.RandAugment(num_ops=3) if kind == "strong" else v2.RandomAffine(180, translate=(0.2, 0.2))


def _shifted(n: int, side: int) -> Tensor:
    reach = round(side / 16)
    positions = (torch.arange(side) + torch.randint(-reach, reach + 1, (n, 1))).abs()
    return side - 1 - (side - 1 - positions).abs()
