"""The default backbones as plain torch modules, for benchmarks/speed.py to measure against."""

from itertools import pairwise

import torch
import torch.nn.functional as F
from torch import Tensor, nn

Pair = tuple[int, int]


class Conv(nn.Module):
    """Convolution with Keras's "same" padding, optional pooling, batch norm and optional ReLU."""

    def __init__(
        self,
        inputs: int,
        outputs: int,
        kernel: Pair,
        stride: Pair = (1, 1),
        pool: bool = False,
        relu: bool = True,
        padded: bool = True,
    ) -> None:
        super().__init__()
        self.conv = nn.Conv2d(inputs, outputs, kernel, stride, bias=False)
        self.norm, self.pool, self.relu, self.padded = nn.BatchNorm2d(outputs), pool, relu, padded

    def forward(self, x: Tensor) -> Tensor:
        sides = zip(x.shape[2:], self.conv.kernel_size, self.conv.stride, strict=True)
        rows, columns = (max(k - (n % s or s), 0) * self.padded for n, k, s in sides)
        x = F.pad(x, (0, columns % 2, 0, rows % 2)) if rows % 2 or columns % 2 else x
        x = F.conv2d(x, self.conv.weight, None, self.conv.stride, (rows // 2, columns // 2))
        x = self.norm(F.max_pool2d(x, 2) if self.pool else x)
        return F.relu(x) if self.relu else x


class Sum(nn.Module):
    def __init__(self, first: nn.Module, second: nn.Module) -> None:
        super().__init__()
        self.first, self.second = first, second

    def forward(self, x: Tensor) -> Tensor:
        return self.first(x) + self.second(x)


class BandsAsChannels(nn.Module):
    def forward(self, x: Tensor) -> Tensor:
        return x.permute(0, 2, 3, 1).reshape(len(x), 1, x.shape[2], -1).permute(0, 3, 1, 2)


def _over_time(*widths: int) -> list[nn.Module]:
    blocks: list[nn.Module] = []
    for inputs, outputs in pairwise(widths):
        branch = nn.Sequential(Conv(inputs, outputs, (1, 7), (1, 2)), Conv(outputs, outputs, (1, 7), relu=False))
        blocks += [Sum(branch, Conv(inputs, outputs, (1, 1), (1, 2), relu=False)), nn.ReLU()]
    return [*blocks, Conv(widths[-1], 128, (1, 1))]


def _stage(inputs: int, outputs: int, padded: bool) -> list[nn.Module]:
    return [Conv(inputs, outputs, (3, 3), pool=True, padded=padded), Sum(nn.Identity(), Conv(outputs, outputs, (3, 3)))]


def plain_network(name: str, classes: int) -> nn.Module:
    """It takes `plain_input`."""
    body = {
        "small-cnn": [
            Conv(3, 32, (4, 4), (2, 2), pool=True),
            Conv(32, 64, (3, 3), pool=True),
            Conv(64, 96, (3, 3)),
            Conv(96, 128, (1, 1)),
        ],
        "large-cnn": [Conv(3, 32, (3, 3), pool=True), *_stage(32, 80, False), *_stage(80, 160, True)],
        "tc-resnet": [Conv(64, 32, (1, 3), (1, 2)), *_over_time(32, 32, 48, 64)],
        "tf-resnet": [
            Conv(1, 16, (3, 4), (2, 2)),
            Conv(16, 32, (3, 4), (2, 2)),
            BandsAsChannels(),
            Conv(512, 64, (1, 3)),
            *_over_time(64, 64, 96),
        ],
    }[name]
    model = nn.Sequential(
        *body, nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(160 if name == "large-cnn" else 128, classes)
    )
    return model.to(memory_format=torch.channels_last)


def plain_input(name: str, view: Tensor) -> Tensor:
    if view.ndim == 3:
        view = view[:, None] if name == "tc-resnet" else view[..., None]
    return view.permute(0, 3, 1, 2)
