"""Decoupling-based Backdoor Defense (Huang et al., 2022): learn features without labels, then trust few labels.

The head is fitted at ten times the published rate, since it has far fewer steps. All losses are ranked together, as
published. After a short contrastive stage, hard classes then drop out of the low-loss half and are never learned;
by_class=true ranks each class alone.
"""

import numpy as np
from torch import Tensor

from ...networks.network import Trainable
from ...options import OpenShare, Positive
from ...training.optimizers import cosine
from ...training.pool import Batch
from ...training.trainer import Trainer
from ..base import Defended, Verdicts
from .contrastive import own_views, train_encoder
from .mixmatch import MixMatchDefense
from .parts import lowest, sample_losses, scaled, symmetric_cross_entropy, train_stage

_SIMCLR, _LINEAR, _MIXMATCH = 100, 10, 190


class Dbd(MixMatchDefense):
    distributed = False  # its negatives are the whole batch

    temperature: Positive = 0.5
    linear_rate: Positive = 0.02  # 0.002 as published, for ten times as many steps
    clean_share: OpenShare = 0.5
    by_class: bool = False  # as published, one ranking; after a short contrastive stage, hard classes drop out of it

    def fit(self, trainer: Trainer) -> Defended:
        lengths = [scaled(length, _LINEAR + _MIXMATCH, trainer.epochs) for length in (_SIMCLR, _LINEAR, _MIXMATCH)]
        trainer.expect(sum(lengths))
        network, state = trainer.network("main"), trainer.state
        train_encoder(trainer, network, lengths[0], lambda b: own_views(b)[: len(b)], self.temperature, kind="blurred")

        def head_loss(batch: Batch) -> Tensor:
            return symmetric_cross_entropy(network(batch.input()).logits, batch.y).mean()

        head = Trainable(network.head).parameters
        schedule = {"optimizer": "adam", "learning_rate": self.linear_rate, "weight_decay": 0.0, "curve": cosine}
        train_stage(trainer, "linear", lengths[1], head, trainer.pool.everything, head_loss, **schedule)
        optimizer = trainer.optimizer("mixmatch", network.parameters)
        for epoch in trainer.stage("mixmatch", lengths[2]):
            state["losses"] = sample_losses(trainer, network)
            self.mixmatch_epoch(trainer, epoch, network, optimizer, self._clean(trainer))
        return Defended(network, Verdicts(~self._clean(trainer), state["losses"], "high loss"))

    def _clean(self, trainer: Trainer) -> np.ndarray:
        losses, labels = trainer.state["losses"], trainer.pool.y[trainer.pool.untrusted]
        if not self.by_class:
            return lowest(losses, self.clean_share)
        clean = np.zeros(len(losses), bool)
        for label in np.unique(labels):
            clean[labels == label] = lowest(losses[labels == label], self.clean_share)
        return clean
