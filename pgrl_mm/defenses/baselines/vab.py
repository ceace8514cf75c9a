"""The Victim and the Beneficiary (Zhu et al., 2023): one network learns the backdoor so that the other need not."""

from dataclasses import dataclass, replace

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ...networks.network import Network
from ...options import Positive, Share
from ...training.optimizers import constant
from ...training.pool import Batch
from ...training.trainer import Epoch, Trainer
from ..base import Defended, Defense, Verdicts
from .parts import layer_outputs, random_batch, scaled, supervised, with_trusted

_RENEWAL, _WHOLE = 5, 200


def entropy(logits: Tensor) -> Tensor:
    return -(logits.softmax(dim=1) * logits.log_softmax(dim=1)).sum(dim=1)


def attention(feature_map: Tensor, like: Tensor) -> Tensor:
    """Where the network looks, from 0 to 1, in a shape that broadcasts over `like`."""
    energy = feature_map.float().square().sum(dim=-1)[:, None]
    axes = min(energy.ndim - 2, like.ndim - 1)
    energy = F.interpolate(energy, like.shape[1 : 1 + axes]).flatten(1)
    low, high = energy.aminmax(dim=1, keepdim=True)
    return ((energy - low) / (high - low + 1e-12)).view(*like.shape[: 1 + axes], *[1] * (like.ndim - 1 - axes))


def attention_mix(x: Tensor, targets: Tensor, focus: Tensor, cut: float) -> tuple[Tensor, Tensor]:
    partners, region = torch.randperm(len(x)), focus >= cut
    own, theirs = ((a * region).flatten(1).sum(1) / (a.flatten(1).sum(1) + 1e-12) for a in (focus, focus[partners]))
    kept = own / (own + theirs + 1e-12)
    mixed = x.lerp(x[partners], region * (1 - kept).view(-1, *[1] * (x.ndim - 1)))
    return mixed, targets.lerp(targets[partners], (own * (1 - kept))[:, None])


def suppress(targets: Tensor, victim_logits: Tensor, temperature: float) -> Tensor:
    return (targets - (victim_logits / temperature).softmax(dim=1)).clamp(0, 1)


class Vab(Defense):
    first_threshold: Share = 0.6
    threshold: Share = 0.2
    attention_cut: Share = 0.1
    temperature: Positive = 3.0
    victim_rate: Positive = 0.001

    def fit(self, trainer: Trainer) -> Defended:
        trainer.expect(3 + trainer.epochs)
        victim, network = trainer.network("victim"), trainer.network("main")
        schedule = {"optimizer": "adam", "learning_rate": self.victim_rate, "weight_decay": 5e-4, "curve": constant}
        fit_victim = trainer.optimizer("victim", victim.parameters, **schedule)

        def train_victim(epoch: Epoch, rows: np.ndarray) -> None:
            trainer.run(epoch, fit_victim, rows, supervised(victim, "plain"))
            fresh = trainer.measure(trainer.pool.untrusted, lambda b: entropy(victim(b.input("plain"), False).logits))
            trainer.state["entropy"] = 0.75 * fresh + 0.25 * trainer.state.get("entropy", fresh)

        def suspicious(threshold: float = self.threshold) -> np.ndarray:
            return _scores(trainer) <= threshold

        for epoch in trainer.stage("victim", 3):
            threshold = self.first_threshold if epoch.number == 1 else self.threshold
            train_victim(epoch, np.flatnonzero(suspicious(threshold)) if epoch.number else trainer.pool.everything)

        optimizer = trainer.optimizer("train", network.parameters)
        for epoch in trainer.stage("train", trainer.epochs):
            suppressing = 2 * epoch.number >= epoch.count
            credible, suspects = with_trusted(trainer, ~suspicious()), np.flatnonzero(suspicious())
            weight = 0.1 if 4 * epoch.number < 3 * epoch.count else 0.5
            step = _Step(self, trainer, network, victim if suppressing else None, suspects, len(credible), weight)
            trainer.run(epoch, optimizer, credible, step)
            if suppressing or (epoch.number + 1) % scaled(_RENEWAL, _WHOLE, epoch.count) == 0:
                train_victim(replace(epoch, log={}), suspects)
            epoch.log["suspects"] = int(suspicious().sum())
        return Defended(network, Verdicts(suspicious(), 1 - _scores(trainer), "the victim network is sure of it"))


def _scores(trainer: Trainer) -> np.ndarray:
    values = trainer.state["entropy"]
    return (values - values.min()) / (np.ptp(values) + 1e-12)


@dataclass
class _Step:
    """The beneficiary's loss. With a victim, the victim's beliefs are subtracted from the targets."""

    defense: Vab
    trainer: Trainer
    network: Network
    victim: Network | None
    suspects: np.ndarray
    credible_count: int
    suspects_weight: float

    def __call__(self, batch: Batch) -> Tensor:
        with torch.no_grad():
            views = torch.cat([batch.view(), batch.view()])
            focus = attention(layer_outputs(self.network, views, object)[-1], views)
            inputs, targets = attention_mix(views, self._targets(batch, batch.y), focus, self.defense.attention_cut)
        if self.victim is None:
            return F.cross_entropy(self.network(inputs).logits, targets)
        size = min(4 * len(batch), max(1, round(len(batch) * len(self.suspects) / self.credible_count)))
        others = random_batch(self.trainer, self.suspects, size)
        logits = self.network(torch.cat([inputs, others.view(), others.view()])).logits
        own, suspects = logits[: len(inputs)], logits[len(inputs) :]
        with torch.no_grad():
            guesses = self._targets(others, suspects.softmax(dim=1).view(2, size, -1).mean(dim=0).argmax(dim=1))
        return F.cross_entropy(own, targets) + self.suspects_weight * F.cross_entropy(suspects, guesses)

    def _targets(self, batch: Batch, labels: Tensor) -> Tensor:
        targets = F.one_hot(labels, self.trainer.pool.classes).float()
        if self.victim:
            targets = suppress(targets, self.victim(batch.input("plain"), False).logits, self.defense.temperature)
        return targets.repeat(2, 1)
