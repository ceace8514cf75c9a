"""Small pieces that several baselines share."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ...errors import PgrlError
from ...modalities.base import View
from ...networks.network import Network
from ...training.pool import Batch
from ...training.trainer import Loss, Trainer


def scaled(published: int, whole: int, epochs: int, least: int = 1) -> int:
    """A stage's length when the published schedule of `whole` epochs is run in `epochs`."""
    return max(least, round(published * epochs / whole))


def official_sgd(rate: float, **changes: Any) -> dict[str, Any]:
    """The schedule of stages that Muon would spoil.

    It learns all features at one pace, so poison is not fitted first, and it takes full steps on a faint gradient.
    """
    return {"optimizer": "sgd", "learning_rate": rate, "weight_decay": 1e-4} | changes


def train_stage(
    trainer: Trainer, name: str, epochs: int, parameters: Sequence[Tensor], rows: np.ndarray, loss: Loss, **changes: Any
) -> None:
    """Train on fixed rows with a new optimiser. `changes` are to the run's schedule."""
    optimizer = trainer.optimizer(name, parameters, **changes)
    for epoch in trainer.stage(name, epochs):
        trainer.run(epoch, optimizer, rows, loss)


@torch.no_grad()
def layer_outputs(network: Network, view: Tensor, *kinds: type) -> list[Tensor]:
    """The feature maps that layers of these kinds make of a view, at inference."""
    seen: list[tuple[Any, Tensor]] = []
    network(view, training=False, observe=lambda layer, output: seen.append((layer, output)))
    if not (maps := [output for layer, output in seen if isinstance(layer, kinds) and output.ndim > 2]):
        raise PgrlError("This defence needs a backbone with convolutions. Choose another --backbone.")
    return maps


def cross_entropy(logits: Tensor, labels: Tensor) -> Tensor:
    return F.cross_entropy(logits, labels, reduction="none")


def symmetric_cross_entropy(logits: Tensor, labels: Tensor) -> Tensor:
    """0.1·CE + reverse CE, with the one-hot label floored at 1e-4 (Wang et al., 2019)."""
    forward = cross_entropy(logits, labels)
    return 0.1 * forward - math.log(1e-4) * (1 - torch.exp(-forward))


def supervised(network: Network, kind: View = "weak") -> Loss:
    return lambda batch: F.cross_entropy(network(batch.input(kind)).logits, batch.y)


def sample_losses(trainer: Trainer, network: Network, loss: Any = symmetric_cross_entropy) -> np.ndarray:
    """Each untrusted sample's loss, without augmentation."""
    return trainer.measure(trainer.pool.untrusted, lambda b: loss(network(b.input("plain"), False).logits, b.y))


def lowest(values: np.ndarray, share: float) -> np.ndarray:
    """A mask of the floor(share·N) lowest values."""
    mask = np.zeros(len(values), bool)
    mask[np.argsort(values, kind="stable")[: math.floor(round(share * len(values), 6))]] = True
    return mask


def with_trusted(trainer: Trainer, mask: np.ndarray) -> np.ndarray:
    """The rows of the masked untrusted samples, and the trusted ones: no baseline is denied them."""
    return np.concatenate([np.flatnonzero(mask), trainer.pool.trusted])


def random_batch(trainer: Trainer, rows: np.ndarray, size: int) -> Batch:
    return trainer.batch(rows[torch.randint(len(rows), (size,)).numpy()])
