"""MixMatch (Berthelot et al., 2019), as ASD and DBD use it.

An epoch has N/192 steps, not 1,024 (mixmatch_steps).
"""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ...networks.network import Network
from ...options import Count, NonNegative, Positive
from ...training.optimizers import Optimizer
from ...training.pool import Batch
from ...training.trainer import Epoch, Trainer
from ..base import Defense
from .parts import random_batch, with_trusted


class MixMatchDefense(Defense):
    mixmatch_steps: Count | None = None  # per epoch; 1,024 as published, by default in proportion to the data
    mixmatch_batch: Count = 64
    unlabelled_weight: NonNegative = 15.0
    sharpening: Positive = 0.5
    mixing: Positive = 0.75

    def mixmatch_epoch(
        self, trainer: Trainer, epoch: Epoch, network: Network, optimizer: Optimizer, clean: np.ndarray
    ) -> None:
        """Only the `clean` and the trusted samples keep their labels."""
        labelled = with_trusted(trainer, clean)
        unlabelled = labelled if clean.all() else np.flatnonzero(~clean)
        epoch.log["suspects"] = int((~clean).sum())

        def loss(batch: Batch) -> Tensor:
            others = random_batch(trainer, unlabelled, len(batch))
            return self.mixmatch_loss(network, batch, others, trainer.pool.classes, epoch.progress)

        steps = self.mixmatch_steps or max(1, len(trainer.pool.y) // (3 * self.mixmatch_batch))
        trainer.run(epoch, optimizer, labelled, loss, steps=steps, batch_size=self.mixmatch_batch)

    def mixmatch_loss(self, network: Network, labelled: Batch, others: Batch, classes: int, ramp: float) -> Tensor:
        views = torch.cat([others.view(), others.view()])
        with torch.no_grad():
            guess = network(views).logits.softmax(dim=1).view(2, len(others), classes).mean(dim=0)
            guess = F.normalize(guess ** (1 / self.sharpening), p=1, dim=1)
        inputs = torch.cat([labelled.view(), views])
        targets = torch.cat([F.one_hot(labelled.y, classes).float(), guess, guess])
        draw = float(torch.distributions.Beta(self.mixing, self.mixing).sample())
        own, partners = max(draw, 1 - draw), torch.randperm(len(inputs))
        # One pass over all three thirds gives batch norm the mixture that interleaving aims at.
        logits = network(inputs[partners].lerp(inputs, own)).logits
        targets, cut = targets[partners].lerp(targets, own), len(labelled)
        consistency = F.mse_loss(logits[cut:].softmax(dim=1), targets[cut:])
        return F.cross_entropy(logits[:cut], targets[:cut]) + ramp * self.unlabelled_weight * consistency
