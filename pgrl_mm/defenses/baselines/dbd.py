"""Decoupling-based Backdoor Defense (Huang et al., 2022): learn features without labels, then trust few labels.

The head is fitted at ten times the published rate, since it has far fewer steps. All losses are ranked together, as
published. After a short contrastive stage, hard classes then drop out of the low-loss half and are never learned;
by_class=true ranks each class alone.
"""

import numpy as np

from ...options import OpenShare, Positive
from ...training.trainer import Trainer
from ..base import Defended, Verdicts
from .contrastive import own_views, train_encoder, train_head
from .mixmatch import MixMatchDefense
from .parts import lowest, sample_losses, scaled, symmetric_cross_entropy, with_trusted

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
        train_head(
            trainer,
            network,
            lengths[1],
            "adam",
            self.linear_rate,
            trainer.pool.everything,
            lambda logits, batch: symmetric_cross_entropy(logits, batch.y).mean(),
            "weak",
            updates_statistics=True,
        )
        optimizer = trainer.optimizer("mixmatch", network.parameters)
        for epoch in trainer.stage("mixmatch", lengths[2]):
            state["losses"] = sample_losses(trainer, network)
            clean = self._clean(trainer)
            self.mixmatch_epoch(
                trainer, epoch, network, optimizer, with_trusted(trainer, clean), np.flatnonzero(~clean)
            )
        return Defended(network, Verdicts(~self._clean(trainer), state["losses"], "high loss"))

    def _clean(self, trainer: Trainer) -> np.ndarray:
        losses, labels = trainer.state["losses"], trainer.pool.y[trainer.pool.untrusted]
        if not self.by_class:
            return lowest(losses, self.clean_share)
        clean = np.zeros(len(losses), bool)
        for label in np.unique(labels):
            clean[labels == label] = lowest(losses[labels == label], self.clean_share)
        return clean
