"""ResNet-18 and ResNet-50 (He et al., 2016) as torchvision lays them out, so that its state dicts fit."""

from collections.abc import Mapping
from functools import partial
from typing import Any

from torch import Tensor

from ...backend import layers
from ..inputs import as_input, in_colour
from ..state_dicts import LoadedLayers, WrongWeightsError

# Blocks in each stage, and for each convolution of a block its kernel size and the factor on the stage's filters.
LAYOUTS = {
    "resnet18": ((2, 2, 2, 2), ((3, 1), (3, 1))),
    "resnet50": ((3, 4, 6, 3), ((1, 1), (3, 1), (1, 4))),
}


def _published(name: str, least_side: int, view: Any, state: Mapping[str, Tensor], frozen: bool) -> Any:
    x = as_input(in_colour(view), "torchvision")
    if (factor := least_side / min(x.shape[1:3])) > 1:
        x = layers.Resizing(*(round(factor * side) for side in x.shape[1:3]), "bicubic")(x)
    return torchvision_resnet(x, name, state)


# Below 64 px, the last stage sees a single place.
published_resnet18, published_resnet50 = (partial(_published, name, 64) for name in LAYOUTS)
enlarging_resnet18 = partial(_published, "resnet18", 128)


def resnet50(x: Any) -> Any:
    return torchvision_resnet(x, "resnet50", None)


def torchvision_resnet(x: Any, name: str, state: Mapping[str, Tensor] | None) -> Any:
    new = LoadedLayers(state, epsilon=1e-5)
    depths, convolutions = LAYOUTS[name]
    x = layers.ReLU()(new.norm(_conv(new, x, "conv1", 64, 7, 2), "bn1"))
    x = layers.MaxPooling2D(3, 2)(layers.ZeroPadding2D(1)(x))
    for stage, depth in enumerate(depths):
        for block in range(depth):
            stride = 2 if stage and not block else 1
            x = _block(new, x, f"layer{stage + 1}.{block}", convolutions, 64 * 2**stage, stride)
    if extra := sorted(key for key in new.unused if not key.startswith("fc.")):
        raise WrongWeightsError(f"it has more layers, such as {extra[0]}")
    return layers.GlobalAveragePooling2D()(x)


def _block(
    new: LoadedLayers, x: Any, name: str, convolutions: tuple[tuple[int, int], ...], filters: int, stride: int
) -> Any:
    strided = [size for size, _ in convolutions].index(3)
    branch = x
    for i, (size, factor) in enumerate(convolutions):
        branch = layers.ReLU()(branch) if i else branch
        branch = _conv(new, branch, f"{name}.conv{i + 1}", filters * factor, size, stride if i == strided else 1)
        branch = new.norm(branch, f"{name}.bn{i + 1}")
    if stride > 1 or x.shape[-1] != branch.shape[-1]:
        x = new.norm(_conv(new, x, f"{name}.downsample.0", branch.shape[-1], 1, stride), f"{name}.downsample.1")
    return layers.ReLU()(layers.Add()([x, branch]))


def _conv(new: LoadedLayers, x: Any, name: str, filters: int, size: int, stride: int) -> Any:
    if stride == 1 or size == 1:
        return new.conv(x, name, filters, size, stride)
    # With a stride, Keras's "same" pads unevenly, and torch pads both sides alike.
    return new.conv(layers.ZeroPadding2D(size // 2)(x), name, filters, size, stride, "valid")
