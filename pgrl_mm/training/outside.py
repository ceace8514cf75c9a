"""What a network makes of stored samples that are outside its trainer's pool."""

from contextlib import closing

import numpy as np

from ..data.samples import Samples
from ..networks.network import Network
from .pool import Pool
from .trainer import Trainer


def features_of(trainer: Trainer, network: Network, stored: np.ndarray) -> np.ndarray:
    with closing(trainer_for(trainer, network, stored)) as side:
        return side.features(network, side.pool.everything)


def logits_of(trainer: Trainer, network: Network, stored: np.ndarray) -> np.ndarray:
    with closing(trainer_for(trainer, network, stored)) as side:
        return side.logits(network, side.pool.everything)


def trainer_for(trainer: Trainer, network: Network, stored: np.ndarray) -> Trainer:
    """A trainer whose pool is these samples. Close it afterwards."""
    samples, rows = Samples(stored, np.zeros(len(stored), int), []), np.arange(len(stored))
    return trainer.on(Pool.build(network.modality, trainer.pool.classes, samples, rows, samples.take(rows[:0])))
