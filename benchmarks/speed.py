"""Step time beside plain torch, and start-up time. Run on a quiet machine. `--compile` also times torch.compile."""

import subprocess
import sys
import time
from collections.abc import Callable
from statistics import median

import numpy as np
import torch
import torch.nn.functional as F
from plain_networks import plain_input, plain_network
from torch import Tensor, nn
from torch.utils.flop_counter import FlopCounterMode

from pgrl_mm.backbones import BACKBONES
from pgrl_mm.modalities.audio.format import AudioFormat
from pgrl_mm.modalities.formats import Format
from pgrl_mm.modalities.image.format import ImageFormat
from pgrl_mm.modalities.lookup import modality_for
from pgrl_mm.settings import Settings
from pgrl_mm.training.cluster import Cluster
from pgrl_mm.training.devices import choose_precision, mixed_precision
from pgrl_mm.training.optimizers import orthogonalize
from pgrl_mm.training.pool import Pool
from pgrl_mm.training.trainer import Trainer

CLASSES, ROUNDS, RATE = 10, 60, 1e-3
SIDE = 1024  # of the matrix product that stands for the peak
PRECISION = choose_precision("auto", torch.device("cpu"))
DTYPE = getattr(torch, PRECISION)
PICTURES, CLIPS = ImageFormat(height=32, width=32, channels=3), AudioFormat(sample_rate=16_000, length=16_000)
DEFAULTS = {
    "small-cnn": (PICTURES, 128),
    "large-cnn": (PICTURES, 256),
    "tc-resnet": (CLIPS, 128),
    "tf-resnet": (CLIPS, 128),
}


class PlainStep:
    """Muon for the kernels and fused AdamW for the rest, as in our default."""

    def __init__(self, model: nn.Module, x: Tensor, y: Tensor) -> None:
        self._model, self._x, self._y = model, x, y
        self._momenta = {kernel: torch.zeros_like(kernel) for kernel in model.parameters() if kernel.ndim == 4}
        self._adam = torch.optim.AdamW([p for p in model.parameters() if p.ndim < 4], RATE, fused=True)

    def backward(self) -> None:
        self._model.zero_grad()
        with mixed_precision(PRECISION, self._x.device):
            loss = F.cross_entropy(self._model(self._x), self._y)
        loss.backward()

    def __call__(self) -> None:
        self.backward()
        self._adam.step()
        with torch.no_grad():
            for kernel, momentum in self._momenta.items():
                direction = kernel.grad.lerp(momentum.lerp_(kernel.grad, 0.15), 0.85).permute(0, 2, 3, 1)
                update = orthogonalize(direction.flatten(1), DTYPE).reshape(direction.shape)
                kernel.mul_(1 - 0.05 * RATE).sub_(update.permute(0, 3, 1, 2), alpha=RATE)


def interleaved(actions: dict[str, Callable[[], object]], rounds: int) -> dict[str, float]:
    """Median milliseconds. Taking turns gives every action the same machine."""
    times: dict[str, list[float]] = {name: [] for name in actions}
    for _ in range(rounds):
        for name, action in actions.items():
            start = time.perf_counter()
            action()
            times[name].append(1000 * (time.perf_counter() - start))
    return {name: median(values) for name, values in times.items()}


def measure(name: str, form: Format, size: int, compiled: bool) -> str:
    modality, rng = modality_for(form), np.random.default_rng(0)
    x = modality.prepare(rng.integers(0, 256, (4 * size, *form.shape)).astype(form.dtype))
    pool = Pool(modality, x, rng.integers(CLASSES, size=len(x)), len(x), CLASSES)
    settings = Settings(epochs=1, batch_size=size, optimizer="muon", learning_rate=RATE, weight_decay=0.05)
    trainer = Trainer(pool, BACKBONES.load(name), settings, Cluster())
    network, reference = trainer.network("main"), plain_network(name, CLASSES)
    assert sum(p.numel() for p in network.parameters) == sum(p.numel() for p in reference.parameters())
    optimizer, batch = trainer.optimizer("main", network.parameters), trainer.batch(np.arange(size))
    view, square = batch.view(), torch.randn(SIDE, SIDE).to(DTYPE)

    def our_step() -> None:
        with trainer.computing():
            loss = F.cross_entropy(network(view).logits, batch.y)
        trainer.step(optimizer, loss, 0.5)

    plain = PlainStep(reference, plain_input(name, view), batch.y)
    with FlopCounterMode(display=False) as counter:
        plain.backward()
    actions = {
        "torch": plain,
        "ours": our_step,
        "product": lambda: square @ square,
        "data": lambda: trainer.batch(rng.permutation(len(x))[:size]).view(),
    }
    compilation = "not run"
    if compiled:
        torch.compiler.reset()  # or each further network is compiled for shapes that vary, very slowly
        actions["compiled"] = PlainStep(torch.compile(plain_network(name, CLASSES)), plain_input(name, view), batch.y)
        seconds = interleaved({"first": actions["compiled"]}, 1)["first"] / 1000
    ms = interleaved(actions, ROUNDS)
    if compiled:
        compilation = f"{ms['compiled'] / ms['torch']:.2f}×, after {seconds:.0f} s"
    peak = 2 * SIDE**3 / ms["product"] / 1e6
    share, data = counter.get_total_flops() / ms["ours"] / 1e6 / peak, ms["data"] / (ms["data"] + ms["ours"])
    times = f"{ms['torch']:.1f} ms | {ms['ours'] / ms['torch']:.2f}×"
    return f"| `{name}` | {size} | {times} | {share:.0%} of {peak:.0f} | {data:.0%} | {compilation} |"


if __name__ == "__main__":
    print(f"{DTYPE}, {torch.get_num_threads()} threads")
    print("| Backbone | Batch | Plain torch | Ours | Share of peak GFLOP/s | Augmentation | `torch.compile` |")
    print("| --- " * 7 + "|")
    for backbone, (form, size) in DEFAULTS.items():
        print(measure(backbone, form, size, "--compile" in sys.argv), flush=True)
    for arguments in ("--help", "train --defense typo"):
        command = [sys.executable, "-m", "pgrl_mm_cli", *arguments.split()]
        ms = interleaved({"start": lambda command=command: subprocess.run(command, capture_output=True)}, 7)
        print(f"pgrl-mm {arguments}: {ms['start']:.0f} ms")
