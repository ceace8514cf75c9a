"""Adaptively Splitting the Dataset (Gao et al., 2023): semi-supervised training on a growing clean pool.

Departures: the trusted samples stay in the pool throughout, and the clone trains the later half of the weights.
"""

import numpy as np

from ...networks.network import Network
from ...options import Count, OpenShare, Positive
from ...training.optimizers import Optimizer, Schedule, constant
from ...training.trainer import Epoch, Trainer
from ..base import Defended, Verdicts
from .mixmatch import MixMatchDefense
from .parts import lowest, sample_losses, supervised

_CLASS_AWARE, _CLASS_AGNOSTIC, _WHOLE = 60, 90, 120
_GROWTH_PERIOD = 5


def lowest_per_class(losses: np.ndarray, labels: np.ndarray, count: int) -> np.ndarray:
    mask = np.zeros(len(losses), bool)
    for label in np.unique(labels):
        members = np.flatnonzero(labels == label)
        mask[members[np.argsort(losses[members], kind="stable")[:count]]] = True
    return mask


class Asd(MixMatchDefense):
    growth: Count = 10
    clean_share: OpenShare = 0.5
    clone_rate: Positive = 0.015

    def fit(self, trainer: Trainer) -> Defended:
        network, clone = trainer.network("main"), trainer.network("clone")
        optimizer = trainer.optimizer("train", network.parameters)
        state = trainer.state
        for epoch in trainer.stage("train", trainer.epochs):
            state["clean"], state["scores"] = self.split(trainer, epoch, network, clone)
            self.mixmatch_epoch(trainer, epoch, network, optimizer, state["clean"])
        return Defended(network, Verdicts(~state["clean"], state["scores"], "outside the clean pool"))

    def split(self, trainer: Trainer, epoch: Epoch, network: Network, clone: Network) -> tuple[np.ndarray, np.ndarray]:
        published_epoch = epoch.number * _WHOLE // epoch.count
        losses = sample_losses(trainer, network)
        if published_epoch < _CLASS_AWARE:
            count = self.growth * (published_epoch // _GROWTH_PERIOD)
            return lowest_per_class(losses, trainer.pool.y[trainer.pool.untrusted], count), losses
        if published_epoch >= _CLASS_AGNOSTIC:
            # Poison is what a briefly trained copy learns fastest.
            clone.restore(network.to_arrays())
            later_layers = clone.parameters[len(clone.parameters) // 2 :]
            optimizer = Optimizer(later_layers, Schedule("adam", self.clone_rate, 0.0, constant))
            trainer.run(epoch, optimizer, trainer.pool.everything, supervised(clone))
            losses = losses - sample_losses(trainer, clone)
        return lowest(losses, self.clean_share), losses
