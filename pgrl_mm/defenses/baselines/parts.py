"""Small pieces that several baselines share."""

import math
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ...modalities.base import View
from ...networks.network import Network
from ...training.optimizers import Optimizer
from ...training.pool import Batch
from ...training.trainer import Loss, Trainer


def scaled(published: int, whole: int, epochs: int, least: int = 1) -> int:
    """A stage's length when the published schedule of `whole` epochs is run in `epochs`."""
    return max(least, round(published * epochs / whole))


def official_sgd(trainer: Trainer, name: str, network: Network, rate: float, **changes: Any) -> Optimizer:
    """For stages that Muon would spoil.

    It learns all features at one pace, so poison is not fitted first, and it takes full steps on a faint gradient.
    """
    fields = {"optimizer": "sgd", "learning_rate": rate, "weight_decay": 1e-4} | changes
    return trainer.optimizer(name, network.parameters, **fields)


def cross_entropy(logits: Tensor, labels: Tensor) -> Tensor:
    return F.cross_entropy(logits, labels, reduction="none")


def symmetric_cross_entropy(logits: Tensor, labels: Tensor) -> Tensor:
    """0.1·CE + reverse CE, with the one-hot label floored at 1e-4 (Wang et al., 2019)."""
    forward = cross_entropy(logits, labels)
    return 0.1 * forward - math.log(1e-4) * (1 - torch.exp(-forward))


def soft_cross_entropy(logits: Tensor, targets: Tensor) -> Tensor:
    return -(targets * logits.log_softmax(dim=1)).sum(dim=1).mean()


def supervised(network: Network, kind: View = "weak") -> Loss:
    return lambda batch: F.cross_entropy(network(batch.input(kind)).logits, batch.y)


def sample_losses(trainer: Trainer, network: Network, loss: Any = symmetric_cross_entropy) -> np.ndarray:
    """Each untrusted sample's loss, without augmentation."""
    return trainer.measure(
        trainer.pool.untrusted,
        lambda batch: loss(network(batch.input("plain"), training=False).logits, batch.y),
    )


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


def contrastive_loss(embeddings: Tensor, positives: Tensor, temperature: float) -> Tensor:
    """InfoNCE with any number of positives. Row i of `positives` marks the partners of anchor i."""
    itself = torch.eye(*positives.shape, dtype=torch.bool, device=embeddings.device)
    similarity = (embeddings[: len(positives)] @ embeddings.T / temperature).masked_fill(itself, -1e4)
    partners = positives & ~itself
    return -((similarity.log_softmax(dim=1) * partners).sum(dim=1) / partners.sum(dim=1)).mean()
