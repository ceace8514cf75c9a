"""One pass over the pool, which gives a check all that it needs of each sample."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ...networks.fused import FusedModel
from ...networks.network import Network
from ...training.pool import Batch
from ...training.trainer import Trainer
from .spaces import joined_means

_PROBED_LAYERS, _PROBED_DEPTH = 4, 0.9


@dataclass(frozen=True)
class Survey:
    features: np.ndarray  # for the search
    logits: np.ndarray
    means: dict[int, np.ndarray]  # of each channel, in the activation layers where marks are moved


def probed_layers(network: Network) -> list[int]:
    """The last layers hold classes, not marks. Frozen layers are costly to rerun, and have learned nothing."""
    inner = list(enumerate(network.activation_layers[: int(_PROBED_DEPTH * len(network.activation_layers))]))
    usable = [i for i, layer in inner if not layer.frozen] or [i for i, _ in inner[-2:]]
    return [usable[i] for i in np.unique(np.linspace(0, len(usable) - 1, _PROBED_LAYERS).round().astype(int)) if usable]


def survey(trainer: Trainer, network: Network, all_layers: bool) -> Survey:
    layers, head = probed_layers(network), FusedModel(network.head)

    def parts(batch: Batch) -> list[Tensor]:
        means = network.channel_means(batch.view("plain"))
        found = [joined_means(means if all_layers else means[-1:]), head(means[-1])]
        return [part.float().cpu() for part in (*found, *(means[i] for i in layers))]

    with torch.no_grad():
        widths = [part.shape[1] for part in parts(trainer.batch(np.arange(2)))]
    table = trainer.measure(trainer.pool.everything, lambda batch: torch.cat(parts(batch), dim=1))
    features, logits, *means = np.split(table, np.cumsum(widths)[:-1], axis=1)
    return Survey(features, logits, dict(zip(layers, means, strict=True)))
