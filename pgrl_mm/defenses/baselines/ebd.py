"""Effective Backdoor Defense, secure training (Chen et al., 2022): poison's features are sensitive to warps.

The head keeps the official SGD and its rate of 5, which the faint unlearning term needs. On audio, the warp also
shifts the mel bands.
"""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ...modalities.base import View
from ...networks.network import Network, Trainable
from ...options import Count, NonNegative, OpenShare, Positive
from ...training.optimizers import constant, cosine
from ...training.pool import Batch
from ...training.trainer import Trainer
from ..base import Defended, Defense, Verdicts
from .contrastive import own_views, train_encoder
from .parts import cross_entropy, official_sgd, scaled, supervised, train_stage

CLEAN, UNCERTAIN, POISONED = range(3)
_SPREADING, _CONTRASTIVE, _LINEAR = 10, 200, 10


def class_similarity(features: Tensor, labels: Tensor, classes: int) -> Tensor:
    centres = F.normalize(F.one_hot(labels, classes).T.to(features.dtype) @ features, dim=1)
    return ((centres @ centres.T) * (1 - torch.eye(classes, device=features.device))).mean()


def sensitivity(network: Network, batch: Batch, kind: View = "warped") -> Tensor:
    before, after = (network(view, training=False).features for view in (batch.input("plain"), batch.input(kind)))
    return F.mse_loss(before, after, reduction="none").mean(dim=1)


def positives(batch: Batch, groups: np.ndarray) -> Tensor:
    """A clean anchor's partners are all views with its label; any other anchor has only its own second view."""
    labels, clean = batch.y.repeat(2), (batch.pick(groups) == CLEAN).repeat(2)
    return own_views(batch) | (clean[:, None] & (labels[:, None] == labels))


class Ebd(Defense):
    distributed = False  # its negatives are the whole batch

    probe_epochs: Count = 2
    probe_rate: Positive = 0.01
    clean_share: OpenShare = 0.2
    poisoned_share: OpenShare = 0.05
    temperature: Positive = 0.1
    unlearning_weight: NonNegative = 0.001
    linear_rate: Positive = 5.0

    def fit(self, trainer: Trainer) -> Defended:
        spreading = scaled(_SPREADING, _CONTRASTIVE, trainer.epochs)
        linear = scaled(_LINEAR, _CONTRASTIVE, trainer.epochs, least=_LINEAR)
        trainer.expect(self.probe_epochs + spreading + trainer.epochs + linear)
        scores = self._probe(trainer, spreading)
        groups = np.concatenate([self.group(scores), np.full(len(trainer.pool.trusted), CLEAN)])
        network = trainer.network("main")
        train_encoder(trainer, network, trainer.epochs, lambda b: positives(b, groups), self.temperature, 0.1 / 0.07)

        def loss(batch: Batch) -> Tensor:
            return self.head_loss(network(batch.input("contrastive"), False).logits, batch.y, batch.pick(groups))

        head = Trainable(network.head).parameters
        schedule = official_sgd(self.linear_rate, weight_decay=0.0, curve=cosine)
        train_stage(trainer, "linear", linear, head, np.flatnonzero(groups != UNCERTAIN), loss, **schedule)
        return Defended(network, Verdicts(groups[trainer.pool.untrusted] == POISONED, scores, "sensitive to warping"))

    def group(self, scores: np.ndarray) -> np.ndarray:
        low, high = np.quantile(scores, (self.clean_share, 1 - self.poisoned_share))
        return np.where(scores <= low, CLEAN, np.where(scores >= high, POISONED, UNCERTAIN))

    def head_loss(self, logits: Tensor, labels: Tensor, groups: Tensor) -> Tensor:
        losses = cross_entropy(logits, labels)
        clean, poisoned = ((losses * (groups == g)).sum() / (groups == g).sum().clamp(min=1) for g in (CLEAN, POISONED))
        return clean - self.unlearning_weight * poisoned

    def _probe(self, trainer: Trainer, spreading: int) -> np.ndarray:
        probe, pool = trainer.network("probe"), trainer.pool
        schedule = official_sgd(self.probe_rate, weight_decay=5e-4, curve=constant)
        optimizer = trainer.optimizer("probe", probe.parameters, **schedule)

        def similarity(batch: Batch) -> Tensor:
            return class_similarity(probe(batch.input("plain")).features, batch.y, pool.classes)

        for epoch in trainer.stage("probe", self.probe_epochs):
            trainer.run(epoch, optimizer, pool.everything, supervised(probe, "plain"))
        for epoch in trainer.stage("spread", spreading):
            trainer.run(epoch, optimizer, pool.everything, similarity)
        return trainer.remember("sensitivity", lambda: trainer.measure(pool.untrusted, lambda b: sensitivity(probe, b)))
