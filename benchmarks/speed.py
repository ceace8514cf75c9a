"""Step time beside plain torch, the data's share of an epoch, and start-up time. Run on a quiet machine."""

import subprocess
import sys
import time
from collections.abc import Callable
from statistics import median

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from pgrl_mm.catalog import BACKBONES
from pgrl_mm.modalities.audio.format import AudioFormat
from pgrl_mm.modalities.formats import Format
from pgrl_mm.modalities.image.format import ImageFormat
from pgrl_mm.modalities.lookup import modality_for
from pgrl_mm.settings import Settings
from pgrl_mm.training.cluster import Cluster
from pgrl_mm.training.pool import Pool
from pgrl_mm.training.trainer import Trainer

BATCH, CLASSES, ROUNDS = 128, 10, 60


class Conv(nn.Module):
    """Convolution with Keras's "same" padding, optional pooling, batch norm and optional ReLU."""

    def __init__(
        self,
        inputs: int,
        outputs: int,
        kernel: tuple[int, int],
        stride: int = 1,
        pool: bool = False,
        relu: bool = True,
    ) -> None:
        super().__init__()
        self.conv = nn.Conv2d(inputs, outputs, kernel, (stride if kernel[0] > 1 else 1, stride), bias=False)
        self.norm, self.pool, self.relu = nn.BatchNorm2d(outputs), pool, relu

    def forward(self, x: Tensor) -> Tensor:
        sides = zip(x.shape[2:], self.conv.kernel_size, self.conv.stride, strict=True)
        rows, columns = (max(k - (n % s or s), 0) for n, k, s in sides)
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


def plain_torch(name: str) -> nn.Module:
    body: list[nn.Module]
    if name == "small-cnn":
        body = [
            Conv(3, 32, (4, 4), 2, pool=True),
            Conv(32, 64, (3, 3), pool=True),
            Conv(64, 96, (3, 3)),
            Conv(96, 128, (1, 1)),
        ]
    elif name == "medium-cnn":
        body = [Conv(3, 32, (4, 4), 2), Conv(32, 48, (3, 3), 2), Conv(48, 96, (3, 3), pool=True)]
        body += [Sum(nn.Identity(), Conv(96, 96, (3, 3))), Conv(96, 128, (1, 1))]
    else:
        body = [Conv(64, 32, (1, 3), 2)]
        for inputs, outputs in ((32, 32), (32, 48), (48, 64)):
            branch = nn.Sequential(Conv(inputs, outputs, (1, 7), 2), Conv(outputs, outputs, (1, 7), relu=False))
            body += [Sum(branch, Conv(inputs, outputs, (1, 1), 2, relu=False)), nn.ReLU()]
        body.append(Conv(64, 128, (1, 1)))
    model = nn.Sequential(*body, nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(128, CLASSES))
    return model.to(memory_format=torch.channels_last)


def interleaved(actions: dict[str, Callable[[], object]], rounds: int) -> dict[str, float]:
    """Median milliseconds. Taking turns gives every action the same machine."""
    times: dict[str, list[float]] = {name: [] for name in actions}
    for _ in range(rounds):
        for name, action in actions.items():
            start = time.perf_counter()
            action()
            times[name].append(1000 * (time.perf_counter() - start))
    return {name: median(values) for name, values in times.items()}


def measure(name: str, form: Format) -> str:
    modality, rng = modality_for(form), np.random.default_rng(0)
    x = modality.prepare(rng.integers(0, 256, (4 * BATCH, *form.shape)).astype(form.dtype))
    pool = Pool(modality, x, rng.integers(CLASSES, size=len(x)), len(x), CLASSES)
    settings = Settings(epochs=1, batch_size=BATCH, optimizer="adam", learning_rate=1e-3)
    trainer = Trainer(pool, BACKBONES.load(name), settings, Cluster())
    network, reference = trainer.network("main"), plain_torch(name)
    assert sum(p.numel() for p in network.parameters) == sum(p.numel() for p in reference.parameters())
    adam, muon = (trainer.optimizer(kind, network.parameters, optimizer=kind) for kind in ("adam", "muon"))
    reference_adam = torch.optim.AdamW(reference.parameters(), fused=True)
    batch = trainer.batch(np.arange(BATCH))
    view = batch.view()

    def reference_step() -> None:
        reference_adam.zero_grad()
        F.cross_entropy(reference((view[:, None] if view.ndim == 3 else view).permute(0, 3, 1, 2)), batch.y).backward()
        reference_adam.step()

    def stock_logits() -> Tensor:
        return network.head(network.backbone(view, training=True))

    ms = interleaved(
        {
            "torch": reference_step,
            "adam": lambda: trainer.step(adam, F.cross_entropy(network(view).logits, batch.y), 0.5),
            "muon": lambda: trainer.step(muon, F.cross_entropy(network(view).logits, batch.y), 0.5),
            "stock": lambda: trainer.step(adam, F.cross_entropy(stock_logits(), batch.y), 0.5),
            "data": lambda: trainer.batch(rng.permutation(len(x))[:BATCH]).view(),
        },
        ROUNDS,
    )
    ratios = " | ".join(f"{ms[key] / ms['torch']:.2f}×" for key in ("adam", "muon", "stock"))
    return f"| `{name}` | {ms['torch']:.1f} ms | {ratios} | {ms['data'] / (ms['data'] + ms['muon']):.0%} |"


if __name__ == "__main__":
    print("| Backbone | Plain torch | Ours, Adam | Ours, Muon | Stock Keras, Adam | Batching and augmentation |")
    print("| --- " * 6 + "|")
    pictures = ImageFormat(height=32, width=32, channels=3)
    for backbone in ("small-cnn", "medium-cnn"):
        print(measure(backbone, pictures))
    print(measure("tc-resnet", AudioFormat(sample_rate=16_000, length=16_000)))
    for arguments in ("--help", "train --defense typo"):
        command = [sys.executable, "-m", "pgrl_mm_cli", *arguments.split()]
        ms = interleaved({"start": lambda command=command: subprocess.run(command, capture_output=True)}, 7)
        print(f"pgrl-mm {arguments}: {ms['start']:.0f} ms")
