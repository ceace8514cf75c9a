"""DINOv2 ViT-S/14 (Oquab et al., 2023), as `transformers` lays its weights out."""

from collections.abc import Mapping
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ...backend import layers
from ..inputs import as_input, in_colour
from ..transformer import BlockNames, Transformer, filled, with_positions

_PATCH, _DEPTH = 14, 12
_SUMMARISED = (9, 12)
_BLOCK = BlockNames(
    "norm1",
    "attention.attention.query",
    "attention.attention.key",
    "attention.attention.value",
    "attention.output.dense",
    "norm2",
    "mlp.fc1",
    "mlp.fc2",
    ("layer_scale1.lambda1", "layer_scale2.lambda1"),
)


def dinov2(x: Any, state: Mapping[str, Tensor], frozen: bool, enlarge_to: int) -> Any:
    """The class token and the mean patch of the last block and, if nothing is trained, of an earlier one too."""
    new = Transformer(state, "embeddings.cls_token", epsilon=1e-6)
    grid = [round(max(side, enlarge_to) / _PATCH) for side in x.shape[1:3]]
    x = as_input(in_colour(x), "torchvision")
    if (size := (grid[0] * _PATCH, grid[1] * _PATCH)) != x.shape[1:3]:
        x = layers.Resizing(*size, "bicubic")(x)
    kernel, bias = (new.tensor(f"embeddings.patch_embeddings.projection.{part}") for part in ("weight", "bias"))
    x = filled(layers.Conv2D(len(bias), _PATCH, _PATCH), [kernel.permute(2, 3, 1, 0), bias], x)
    x = layers.ZeroPadding1D((1, 0))(layers.Reshape((grid[0] * grid[1], len(bias)))(x))
    x, summaries = with_positions(x, _positions(new, grid)), []
    for number in range(1, _DEPTH + 1):
        x = new.block(x, f"encoder.layer.{number - 1}.", _BLOCK)
        if number == _DEPTH or (frozen and number in _SUMMARISED):
            tokens = new.norm(x, "layernorm")
            summaries += [tokens[:, 0], layers.GlobalAveragePooling1D()(tokens[:, 1:])]
    new.refuse_unused("embeddings.mask_token", "classifier.", "head.", "pooler.")
    return layers.Concatenate()(summaries)


def _positions(new: Transformer, grid: list[int]) -> Tensor:
    """The published table, stretched to this grid. The class token is its first row."""
    table = new.tensor("embeddings.position_embeddings")[0]
    side = round((len(table) - 1) ** 0.5)
    patches = F.interpolate(table[1:].T.reshape(1, -1, side, side), grid, mode="bicubic", align_corners=False)
    return torch.cat([table[:1] + new.tensor("embeddings.cls_token")[0], patches.flatten(2)[0].T])
