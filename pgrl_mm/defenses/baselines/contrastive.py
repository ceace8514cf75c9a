"""The contrastive stage and the linear stage that DBD and EBD share.

The projection head is 256 wide, without batch norm, which departs from theirs.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ...modalities.base import View
from ...networks.fused import FusedModel
from ...networks.network import Network, Trainable, projection_head
from ...training.optimizers import cosine
from ...training.pool import Batch
from ...training.trainer import Trainer
from .parts import contrastive_loss


def own_views(batch: Batch) -> Tensor:
    """Over both views of a batch: which pairs come from the same sample."""
    return torch.eye(len(batch), dtype=torch.bool, device=batch.y.device).repeat(2, 2)


def train_encoder(
    trainer: Trainer,
    network: Network,
    epochs: int,
    positives: Callable[[Batch], Tensor],
    temperature: float,
    weight: float = 1.0,
    kind: View = "contrastive",
) -> None:
    head = trainer.build("projection", lambda: Trainable(projection_head(network.backbone.output_shape[-1])))
    project = FusedModel(head.models[0])

    def loss(batch: Batch) -> Tensor:
        features = network(torch.cat([batch.view(kind), batch.view(kind)])).features
        return weight * contrastive_loss(project(features, True).float(), positives(batch), temperature)

    optimizer = trainer.optimizer("contrastive", Trainable(network.backbone).parameters + head.parameters)
    for epoch in trainer.stage("contrastive", epochs):
        trainer.run(epoch, optimizer, trainer.pool.everything, loss)


def train_head(
    trainer: Trainer,
    network: Network,
    epochs: int,
    optimizer_name: str,
    rate: float,
    rows: np.ndarray,
    loss: Callable[[Tensor, Batch], Tensor],
    kind: View,
    updates_statistics: bool,
) -> None:
    """Train the linear head alone. `loss` takes the logits and the batch."""
    parameters = Trainable(network.head).parameters
    optimizer = trainer.optimizer(
        "linear", parameters, optimizer=optimizer_name, learning_rate=rate, weight_decay=0.0, curve=cosine
    )
    for epoch in trainer.stage("linear", epochs):
        trainer.run(epoch, optimizer, rows, lambda b: loss(network(b.input(kind), updates_statistics).logits, b))
