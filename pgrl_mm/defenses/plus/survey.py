"""One pass over the pool, for what the search needs of each sample besides its features."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ...data.storage import chunks_of
from ...networks.network import Network
from ...training.pool import Batch, Pool
from ...training.trainer import Trainer
from ..texture import cosine_transform, textures

_MOST_CHANNELS, _MOST_COEFFICIENTS = 128, 4096


@dataclass(frozen=True)
class Survey:
    logits: np.ndarray
    layers: np.ndarray  # channel means at every depth: training pulls poison and target together in the last
    texture: np.ndarray


def survey(trainer: Trainer, network: Network, all_layers: bool) -> Survey:
    def parts(batch: Batch) -> list[Tensor]:
        view, means = batch.view("plain"), network.channel_means(batch.input("plain"))
        layers = torch.cat([_narrow(rooted(layer).cpu()) for layer in (means if all_layers else means[-1:])], dim=1)
        found = network.head_logits(means[-1]), layers, textures(trainer.pool.modality.searched(view))
        return [part.float().cpu() for part in found]

    with torch.no_grad():
        texture_width = textures(trainer.pool.modality.searched(trainer.batch(np.arange(1)).view("plain"))).shape[1]
    table = trainer.measure(trainer.pool.everything, lambda batch: torch.cat(parts(batch), dim=1))
    return Survey(*np.split(table, [trainer.pool.classes, table.shape[1] - texture_width], axis=1))


def input_coefficients(pool: Pool, rows: np.ndarray) -> np.ndarray:
    views = (torch.tensor(pool.modality.searched(pool.x[chunk])) for chunk in chunks_of(pool.x, rows))
    return np.concatenate(list(map(some_coefficients, views)))


def some_coefficients(views: Tensor) -> np.ndarray:
    """A fixed draw from each sample's DCT."""
    flat = cosine_transform(views.float()).flatten(1).numpy()
    kept = np.sort(np.random.default_rng(0).permutation(flat.shape[1])[:_MOST_COEFFICIENTS])
    return flat if len(kept) == flat.shape[1] else flat.take(kept, axis=1)


def rooted(means: Tensor) -> Tensor:
    """The root tames the long tails of rectified units."""
    return means.sign() * means.abs().sqrt()


def _narrow(means: Tensor) -> Tensor:
    return torch.nn.functional.adaptive_avg_pool1d(means, _MOST_CHANNELS) if means.shape[1] > _MOST_CHANNELS else means
