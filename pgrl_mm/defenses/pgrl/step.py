"""PGRL's loss on one batch."""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ...data.splits import per_class
from ...networks.frozen import Input
from ...networks.network import Network
from ...training.pool import Batch
from ...training.trainer import Trainer
from .assigner import Assigner
from .lcv import label_deficit
from .settings import PgrlSettings


def signed_loss(logits: Tensor, labels: Tensor, weights: Tensor, smoothing: float = 0.0) -> Tensor:
    """Weighted cross-entropy, where a negative weight stops acting once the label is unlearned.

    Smoothing keeps learned labels short of certainty, where unlearning would have no gradient.
    """
    unlearned = (weights < 0) & (logits.argmax(dim=1) != labels)
    plain, smooth = (F.cross_entropy(logits, labels, reduction="none", label_smoothing=s) for s in (0.0, smoothing))
    return weights * ~unlearned * torch.where(weights < 0, plain, smooth)


class Step:
    """The loss of a batch together with some trusted samples. It also records each sample's label deficit."""

    def __init__(
        self,
        settings: PgrlSettings,
        trainer: Trainer,
        network: Network,
        rng: np.random.Generator,
        verifies: bool,
        unlearns: bool = True,
    ) -> None:
        self._settings, self._trainer, self._network = settings, trainer, network
        self._rng, self._verifies, self._lowest_weight = rng, verifies, -1 if unlearns else 0
        self._assign = Assigner(settings, trainer)
        self.deficits, self.features = trainer.tally(), trainer.tally()

    def __call__(self, batch: Batch) -> Tensor:
        settings, pool = self._settings, self._trainer.pool
        each = max(1, settings.trusted_per_step // pool.classes) if settings.trusted_per_step else len(pool.trusted)
        trusted = self._trainer.batch(pool.trusted[per_class(pool.y[pool.trusted], each, self._rng)])
        views = self._views(batch)
        output = self._network.train_on_all([*views, trusted.input(self._network.training_view)])
        if settings.fde_features == "training":
            self.features.add(batch.rows, output.features[: len(batch)])
            self.features.add(trusted.rows, output.features[-len(trusted) :])

        embeddings, anchors = output.embedding.split([len(views) * len(batch), len(trusted)])
        assignment = self._assign(embeddings.view(len(views), len(batch), -1), anchors, trusted.y)
        deficit = torch.from_numpy(label_deficit(assignment, pool.y[batch.rows])).float().to(anchors.device)
        self.deficits.add(batch.rows, deficit)

        accepted = (deficit <= 0) | (not self._verifies)
        weights = batch.pick(self._trainer.state["weights"]).clamp(min=self._lowest_weight) * accepted
        # Every row counts alike, trusted or not, as in the authors' sum.
        weights = torch.cat(
            [weights.repeat(len(views)), weights.new_full([len(trusted)], settings.learns_from_trusted)]
        )
        labels = torch.cat([batch.y.repeat(len(views)), trusted.y])
        return signed_loss(output.logits, labels, weights, settings.label_smoothing).mean()

    def _views(self, batch: Batch) -> list[Input]:
        if not self._network.passes_are_cheap:
            return [batch.input("plain")]
        weak = [batch.input("weak") for _ in range(self._settings.weak_views)]
        return weak + [batch.input("strong") for _ in range(self._settings.strong_views)]
