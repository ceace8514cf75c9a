"""Causality-inspired Backdoor Defense (Zhang et al., 2023): learn what an early, backdoored model does not.

The dependence penalty is off, as in the official code; dependence_weight=0.01 switches it on. There is no cutout.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ...backend import keras, layers
from ...networks.fused import FusedModel
from ...networks.network import Network, Trainable
from ...options import Count, NonNegative, Positive
from ...training.pool import Batch
from ...training.trainer import Trainer
from ..base import Defended, Defense
from .parts import cross_entropy, official_sgd, supervised, train_stage

_CRITIC_SCHEDULE = {"optimizer": "adam", "learning_rate": 0.2, "weight_decay": 0, "curve": lambda p: 0.1 ** int(5 * p)}


def sample_weights(auxiliary_loss: Tensor, own_loss: Tensor) -> Tensor:
    weights = (auxiliary_loss / (auxiliary_loss + own_loss + 1e-8)).detach()
    return weights / weights.mean().clamp(min=1e-12)


def dependence(critic: Callable[[Tensor], Tensor], auxiliary: Tensor, own: Tensor) -> Tensor:
    """How much better the critic scores matched features than mismatched ones."""
    return critic(torch.cat([auxiliary, own], 1)).mean() - critic(torch.cat([auxiliary, own.roll(1, 0)], 1)).mean()


class Cbd(Defense):
    auxiliary_epochs: Count = 5  # not scaled: the backdoor must be learned to near-zero loss
    auxiliary_rate: Positive = 0.1
    dependence_weight: NonNegative = 0.0  # off in the official code; 0.01 when it is switched on

    def fit(self, trainer: Trainer) -> Defended:
        rows, first = trainer.pool.everything, min(self.auxiliary_epochs, trainer.epochs)
        trainer.expect(first + trainer.epochs)
        auxiliary, network = trainer.network("auxiliary"), trainer.network("main")
        schedule = official_sgd(self.auxiliary_rate)
        train_stage(trainer, "auxiliary", first, auxiliary.parameters, rows, supervised(auxiliary), **schedule)

        critic = trainer.build("critic", lambda: _critic(network))
        fused = FusedModel(critic.models[0])
        fit_critic = trainer.optimizer("critic", critic.parameters, **_CRITIC_SCHEDULE)

        def penalty(theirs: Tensor, ours: Tensor) -> Tensor:
            return self.dependence_weight * dependence(lambda pair: fused(pair, True), theirs, ours)

        def critic_loss(batch: Batch) -> Tensor:
            with torch.no_grad():
                _limit_gain(critic)
                view = batch.input()
                theirs, ours = (each(view, training=False).features for each in (auxiliary, network))
            return -penalty(theirs, ours)

        def loss(batch: Batch) -> Tensor:
            view = batch.input()
            with torch.no_grad():
                theirs = auxiliary(view, training=False)
            ours = network(view)
            own_loss = cross_entropy(ours.logits, batch.y)
            weighted = (sample_weights(cross_entropy(theirs.logits, batch.y), own_loss) * own_loss).mean()
            return weighted + penalty(theirs.features, ours.features) if self.dependence_weight else weighted

        optimizer = trainer.optimizer("train", network.parameters)
        for epoch in trainer.stage("train", trainer.epochs):
            if self.dependence_weight:
                trainer.run(epoch, fit_critic, rows, critic_loss)
                _limit_gain(critic)
            trainer.run(epoch, optimizer, rows, loss)
        return Defended(network)


def _critic(network: Network) -> Trainable:
    width = network.backbone.output_shape[-1]
    pair = keras.Input((2 * width,))
    hidden = layers.Dropout(0.2)(layers.LeakyReLU(0.2)(layers.Dense(width)(pair)))
    return Trainable(keras.Model(pair, layers.Dense(1)(hidden)))


def _limit_gain(critic: Trainable) -> None:
    for tensor in critic.parameters:
        tensor.data /= torch.linalg.matrix_norm(torch.atleast_2d(tensor.data), 2).sqrt().clamp(min=1e-6)
