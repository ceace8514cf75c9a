"""The contrastive stage that DBD and EBD share.

The projection head is 256 wide, without batch norm, which departs from theirs.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ...modalities.base import View
from ...networks.fused import FusedModel
from ...networks.network import Network, Trainable, projection_head
from ...training.pool import Batch
from ...training.trainer import Trainer
from .parts import train_stage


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

    parameters = Trainable(network.backbone).parameters + head.parameters
    train_stage(trainer, "contrastive", epochs, parameters, trainer.pool.everything, loss)


def contrastive_loss(embeddings: Tensor, positives: Tensor, temperature: float) -> Tensor:
    """InfoNCE with any number of positives. Row i of `positives` marks the partners of anchor i."""
    itself = torch.eye(*positives.shape, dtype=torch.bool, device=embeddings.device)
    similarity = (embeddings[: len(positives)] @ embeddings.T / temperature).masked_fill(itself, -1e4)
    partners = positives & ~itself
    return -((similarity.log_softmax(dim=1) * partners).sum(dim=1) / partners.sum(dim=1)).mean()
