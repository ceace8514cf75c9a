"""Ordinary supervised training."""

import numpy as np
import torch.nn.functional as F
from torch import Tensor

from ..networks.network import Network
from ..networks.probe import Probe
from .head import Head
from .pool import Batch
from .ridge import one_hot
from .trainer import Trainer

LABEL_SMOOTHING = 0.1


def smoothed_cross_entropy(logits: Tensor, labels: Tensor) -> Tensor:
    """The per-sample loss of ordinary training."""
    return F.cross_entropy(logits, labels, label_smoothing=LABEL_SMOOTHING, reduction="none")


def train_plainly(
    trainer: Trainer,
    name: str,
    network: Network,
    rows: np.ndarray,
    epochs: int,
    targets: np.ndarray | None = None,
    weights: np.ndarray | None = None,
    steps: int | None = None,
) -> None:
    """`targets` are class probabilities in place of the labels. They and `weights` are for all samples of the pool.

    An epoch is one pass over `rows`, or this many `steps`.
    """

    def loss(batch: Batch) -> Tensor:
        logits = network(batch.input(network.training_view)).logits
        losses = smoothed_cross_entropy(logits, batch.y if targets is None else batch.pick(targets))
        return (losses if weights is None else batch.pick(weights) * losses).mean()

    optimizer = trainer.optimizer(name, network.parameters)
    for epoch in trainer.stage(name, epochs):
        trainer.run(epoch, optimizer, rows, loss, steps)


def train_ordinarily(trainer: Trainer, name: str, network: Network, rows: np.ndarray) -> None:
    """As a run without a defence does."""
    if isinstance(network, Probe):
        pool = trainer.pool
        install_head(trainer, name, network, solve_head(trainer, network, rows, one_hot(pool.y, pool.classes)))
    else:
        train_plainly(trainer, name, network, rows, trainer.epochs)


def solve_head(trainer: Trainer, network: Probe, rows: np.ndarray, targets: np.ndarray) -> Head:
    """A ridge head for these rows of the pool. `targets` has class probabilities for all its samples."""
    subjects, features = trainer.pool.subjects, trainer.measure(rows, lambda b: network.summaries(b.input("plain")))
    return Head.solve(features, targets[rows], None if subjects is None else subjects[rows], network.widths)


def install_head(trainer: Trainer, name: str, network: Probe, head: Head) -> None:
    """It counts as a stage of one epoch."""
    network.set_head(head.columns, head.scaling, head.calibrated())
    trainer.expect(len(trainer.history) + 1)
    for epoch in trainer.stage(name, 1):
        epoch.log |= {"penalty": head.fit.penalty, "temperature": round(head.temperature, 5)}
        epoch.log["left_out_acc"] = round(head.left_out_accuracy, 4)
