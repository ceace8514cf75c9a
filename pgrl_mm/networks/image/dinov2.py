"""DINOv2 ViT-S/14 (Oquab et al., 2023), as `transformers` lays its weights out."""

from collections.abc import Mapping
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ...backend import keras, layers
from ..inputs import as_input, in_colour
from ..summaries import mean_and_deviation
from ..transformer import BlockNames, Transformer, filled, with_positions

_PATCH, _DEPTH = 14, 12
_TRAINED_GRIDS = (7, 16)  # of its crops of 98 and 224 px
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
    """The last block's class token and mean patch. If nothing is trained, summaries of earlier blocks too."""
    new = Transformer(state, "embeddings.cls_token", epsilon=1e-6)
    grid = [round(max(side, enlarge_to) / _PATCH) for side in x.shape[1:3]]
    x = _resized(as_input(in_colour(x), "torchvision"), grid[0] * _PATCH, grid[1] * _PATCH)
    kernel, bias = (new.tensor(f"embeddings.patch_embeddings.projection.{part}") for part in ("weight", "bias"))
    x = filled(layers.Conv2D(len(bias), _PATCH, _PATCH), [kernel.permute(2, 3, 1, 0), bias], x)
    x = layers.ZeroPadding1D((1, 0))(layers.Reshape((grid[0] * grid[1], len(bias)))(x))
    x, summaries = with_positions(x, _positions(new, grid)), list[Any]()
    for number in range(1, _DEPTH + 1):
        x = new.block(x, f"encoder.layer.{number - 1}.", _BLOCK)
        if number == _DEPTH or (frozen and number in (3, 6, 9)):
            summaries = _summaries(new.norm(x, "layernorm"), number, grid) + summaries
    new.refuse_unused("embeddings.mask_token", "classifier.", "head.", "pooler.")
    return layers.Concatenate()(summaries) if frozen else summaries[0]


def _summaries(tokens: Any, block: int, grid: list[int]) -> list[Any]:
    """Class tokens tell what a picture shows, deviations its textures, and the quarters its layout."""
    mean, deviation = mean_and_deviation(patches := tokens[:, 1:])
    if block < 9:
        return [layers.Concatenate()([mean, deviation])]
    found = [layers.Concatenate()([tokens[:, 0], mean]), deviation]
    if block == 9:
        quarters = layers.AveragePooling2D([side - side // 2 for side in grid], [side // 2 for side in grid])
        found.append(layers.Flatten()(quarters(layers.Reshape((*grid, tokens.shape[-1]))(patches))))
    return found


def _resized(x: Any, height: int, width: int) -> Any:
    """By fixed matrices, since bicubic `Resizing` differs between Keras's backends."""
    if x.shape[1:3] == (height, width):
        return x
    x = keras.ops.transpose(x, (0, 3, 1, 2))
    for side in (width, height):
        identity = torch.eye(x.shape[-1])[None, None]
        matrix = F.interpolate(identity, (x.shape[-1], side), mode="bicubic", antialias=True)[0, 0]
        x = filled(layers.Dense(side, use_bias=False, kernel_initializer="zeros"), [matrix], x)
        x = keras.ops.transpose(x, (0, 1, 3, 2))
    return keras.ops.transpose(x, (0, 2, 3, 1))


def _positions(new: Transformer, grid: list[int]) -> Tensor:
    """The published table, on this grid. The class token is its first row.

    The table is rough, and means something only where training sampled it. So it goes through a grid of those.
    """
    table = new.tensor("embeddings.position_embeddings")[0]
    side = round((len(table) - 1) ** 0.5)
    patches, (small, large) = table[1:].T.reshape(1, -1, side, side), _TRAINED_GRIDS
    if max(grid) <= large:
        trained = small if max(grid) <= small + 1 else large
        patches = F.interpolate(patches, scale_factor=(trained + 0.1) / side, mode="bicubic")  # as in its training
    patches = F.interpolate(patches, grid, mode="bicubic", antialias=True)
    return torch.cat([table[:1] + new.tensor("embeddings.cls_token")[0], patches.flatten(2)[0].T])
