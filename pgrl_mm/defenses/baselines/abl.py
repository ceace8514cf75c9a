"""Anti-Backdoor Learning (Li et al., 2021): isolate the samples that are learned fastest, then unlearn them.

Departures: isolation comes after at least 2 epochs, and on small data after up to 10, to reach 300 steps. There is no
cutout.
"""

import math

import numpy as np
from torch import Tensor

from ...networks.network import Network
from ...options import NonNegative, OpenShare, Positive, Whole
from ...training.optimizers import constant
from ...training.trainer import Trainer
from ..base import Defended, Defense, Verdicts
from .parts import cross_entropy, lowest, official_sgd, sample_losses, scaled, supervised, train_stage, with_trusted

_ISOLATION, _FINE_TUNING = 10, 60
_ISOLATION_STEPS = 300


def flooded(loss: Tensor, floor: float) -> Tensor:
    return (loss - floor).abs() + floor


def isolation_epochs(epochs: int, steps_per_epoch: int) -> int:
    """Poison has the lowest losses only after a few hundred steps, so small data gets more than its share."""
    enough = min(math.ceil(_ISOLATION_STEPS / steps_per_epoch), _ISOLATION, epochs)
    return scaled(_ISOLATION, _ISOLATION + _FINE_TUNING, epochs, least=max(enough, 2))


class Abl(Defense):
    loss_floor: NonNegative = 0.5
    isolation_rate: Positive = 0.1
    isolated_share: OpenShare = 0.01
    unlearning_epochs: Whole = 4
    unlearning_rate: Positive = 5e-4

    def fit(self, trainer: Trainer) -> Defended:
        first = isolation_epochs(trainer.epochs, math.ceil(len(trainer.pool.y) / trainer.batch_size))
        second = scaled(_FINE_TUNING, _ISOLATION + _FINE_TUNING, trainer.epochs)
        trainer.expect(first + second + self.unlearning_epochs)
        network = trainer.network("main")
        plain, rows, weights = supervised(network, "plain"), trainer.pool.everything, network.parameters

        schedule = official_sgd(self.isolation_rate)
        train_stage(trainer, "isolate", first, weights, rows, lambda b: flooded(plain(b), self.loss_floor), **schedule)
        verdicts = self._isolate(trainer, network)
        kept = with_trusted(trainer, ~verdicts.suspect)
        train_stage(trainer, "fine-tune", second, weights, kept, supervised(network))
        isolated, schedule = np.flatnonzero(verdicts.suspect), official_sgd(self.unlearning_rate, curve=constant)
        train_stage(trainer, "unlearn", self.unlearning_epochs, weights, isolated, lambda b: -plain(b), **schedule)
        return Defended(network, verdicts)

    def _losses(self, trainer: Trainer, network: Network) -> np.ndarray:
        return trainer.remember("losses", lambda: sample_losses(trainer, network, cross_entropy))

    def _isolate(self, trainer: Trainer, network: Network) -> Verdicts:
        losses = self._losses(trainer, network)
        return Verdicts(lowest(losses, self.isolated_share), np.exp(-losses), "learned unusually fast")
