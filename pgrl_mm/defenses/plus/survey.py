"""One pass over the pool, which gives a check all that it needs of each sample."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ...networks.network import Network
from ...training.pool import Batch
from ...training.trainer import Trainer
from .spaces import joined_means
from .texture import textures


@dataclass(frozen=True)
class Survey:
    logits: np.ndarray
    features: np.ndarray  # what the network sees, and then the texture
    texture_width: int

    @property
    def texture(self) -> np.ndarray:
        return self.features[:, -self.texture_width :]


def survey(trainer: Trainer, network: Network, all_layers: bool) -> Survey:
    def parts(batch: Batch) -> list[Tensor]:
        view = batch.view("plain")
        means = network.channel_means(view)
        found = network.head_logits(means[-1]), joined_means(means if all_layers else means[-1:]), textures(view)
        return [part.float().cpu() for part in found]

    with torch.no_grad():
        texture_width = textures(trainer.batch(np.arange(1)).view("plain")).shape[1]
    table = trainer.measure(trainer.pool.everything, lambda batch: torch.cat(parts(batch), dim=1))
    return Survey(table[:, : trainer.pool.classes], table[:, trainer.pool.classes :], texture_width)
