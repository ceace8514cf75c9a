"""Batched augmentation of images."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...backend import layers
from ..base import Effect, Modality, View
from .contrastive import contrastive_view
from .format import ImageFormat

SCALE, OFFSET = 1 / 64, -2.0
# torchvision draws one set of parameters per call, so a batch is transformed in this many groups.
_GROUPS = 8


class ImageModality(Modality):
    form: ImageFormat
    sample_budget = 750_000

    def __init__(self, form: ImageFormat) -> None:
        self.form = form

    @property
    def effects(self) -> Mapping[str, Effect]:
        from .effects import EFFECTS  # SciPy's filters are slow to import, and few runs need them

        return EFFECTS

    @property
    def input_shape(self) -> tuple[int, ...]:
        return self.form.shape

    def prepare(self, stored: np.ndarray) -> np.ndarray:
        return stored

    def front_end(self, raw: Any) -> Any:
        return layers.Rescaling(SCALE, OFFSET)(raw)

    def view(self, prepared: Tensor, kind: View) -> Tensor:
        if kind in ("contrastive", "blurred"):
            return contrastive_view(prepared, self.form.flip, blur=kind == "blurred").float() * SCALE + OFFSET
        pixels = prepared if kind in ("plain", "warped") else self._shift_and_flip(prepared)[0]
        if kind not in ("plain", "weak"):
            transform = self._transform(kind)
            groups = pixels.permute(0, 3, 1, 2).chunk(_GROUPS)
            pixels = torch.cat([transform(group) for group in groups]).permute(0, 2, 3, 1).contiguous()
        return pixels.to(torch.float32, copy=True).mul_(SCALE).add_(OFFSET)

    @property
    def variants(self) -> int:
        return 2 if self.form.flip else 1

    def variant(self, prepared: Tensor, number: int) -> Tensor:
        return self.view(prepared.flip(2) if number else prepared, "plain")

    def view_and_variants(self, prepared: Tensor, kind: View) -> tuple[Tensor, np.ndarray | None]:
        """The variant that stands in for a weak view has its flip, but not its shift."""
        if kind != "weak":
            return super().view_and_variants(prepared, kind)
        pixels, flipped = self._shift_and_flip(prepared)
        return self.view(pixels, "plain"), flipped.numpy().astype(int)

    def _shift_and_flip(self, pixels: Tensor) -> tuple[Tensor, Tensor]:
        """A random crop after reflect padding, and a flip, as one gather. Also tells which were flipped."""
        n, height, width, channels = pixels.shape
        rows, columns = _shifted(n, height), _shifted(n, width)
        flipped = torch.rand(n) < 0.5 if self.form.flip else torch.zeros(n, dtype=torch.bool)
        columns = torch.where(flipped[:, None], columns.flip(1), columns)
        starts = (torch.arange(n)[:, None] * height + rows) * width
        index = (starts[:, :, None] + columns[:, None]).flatten().to(pixels.device)
        return pixels.reshape(-1, channels).index_select(0, index).view(pixels.shape), flipped

    def _transform(self, kind: View) -> Any:
        from torchvision.transforms import v2  # takes a second, and most runs never need it

        return v2.RandAugment(num_ops=3) if kind == "strong" else v2.RandomAffine(180, translate=(0.2, 0.2))


def _shifted(n: int, side: int) -> Tensor:
    reach = round(side / 16)
    positions = (torch.arange(side) + torch.randint(-reach, reach + 1, (n, 1))).abs()
    return side - 1 - (side - 1 - positions).abs()
