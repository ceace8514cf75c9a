"""PGRL, with the details from its authors' code."""

import math
from collections.abc import Callable
from functools import partial
from typing import ClassVar

import numpy as np
import torch.nn.functional as F
from torch import Tensor

from ...networks.network import Network
from ...training.optimizers import constant, cosine
from ...training.pool import Batch
from ...training.trainer import Trainer
from ..base import Defended, Verdicts
from .fde import class_parts, densities, flattened_maps, on_sphere, signed_weights
from .frozen_space import frozen_spaces, stretched
from .settings import PgrlSettings
from .step import Step

# Gives FDE's features for some untrusted rows of a class, and then for its trusted rows.
FeaturesOf = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Pgrl(PgrlSettings):
    verifies_labels: ClassVar[bool] = True
    estimates_distance: ClassVar[bool] = True

    def fit(self, trainer: Trainer) -> Defended:
        pool, state = trainer.pool, trainer.state
        trainer.expect(trainer.epochs + 1)
        network = trainer.network("main", sphere_scale=self.logit_scale)
        self._warm_up(trainer, network)
        state.setdefault("weights", np.ones(pool.untrusted_count))
        # Frozen features never change, so FDE can speak before any poison is learned. Nothing then needs unlearning.
        beforehand = self.estimates_distance and network.is_probe and self.fde_features == "maps"
        if beforehand:
            density = trainer.remember("density", lambda: self._densities(trainer, self._frozen(trainer, network)))
            state["weights"] = signed_weights(density, self.share_above)
        optimizer = trainer.optimizer("train", network.parameters, curve=cosine)
        for epoch in trainer.stage("train", trainer.epochs):
            step = Step(self, trainer, network, epoch.rng, self.verifies_labels, unlearns=not beforehand)
            trainer.run(epoch, optimizer, pool.untrusted, step)
            state["deficit"] = step.deficits.result()[pool.untrusted]
            done, period = epoch.number + 1, self.fde_period or math.ceil(epoch.count / 10)
            # New weights after the last epoch would train nothing, and UMAP is slow.
            due = done % period == 0 and (done < epoch.count or epoch.count == 1)
            if self.estimates_distance and due and not beforehand:
                self._update_weights(trainer, network, step)
            epoch.log["negative_weights"] = int((state["weights"] < 0).sum())
            epoch.log["suspects"] = int(self._verdicts(trainer).suspect.sum())
        return Defended(network, self._verdicts(trainer))

    def _warm_up(self, trainer: Trainer, network: Network) -> None:
        rate = trainer.schedule.learning_rate * self.warmup_rate
        optimizer = trainer.optimizer("warm-up", network.parameters, curve=constant, learning_rate=rate)
        for epoch in trainer.stage("warm-up", min(self.warmup_steps, 1)):
            trainer.run(
                epoch,
                optimizer,
                trainer.pool.trusted,
                lambda batch: F.cross_entropy(network(batch.view_for(network)).logits, batch.y),
                steps=self.warmup_steps,
                batch_size=self.trusted_per_step,
            )

    def _update_weights(self, trainer: Trainer, network: Network, step: Step) -> None:
        fresh = signed_weights(self._densities(trainer, self._learned(trainer, network, step)), self.share_above)
        trainer.state["weights"] = self.momentum * fresh + (1 - self.momentum) * trainer.state["weights"]

    def _densities(self, trainer: Trainer, features_of: FeaturesOf) -> np.ndarray:
        pool = trainer.pool
        density = np.zeros(pool.untrusted_count)
        for part, trusted in class_parts(pool.y, pool.untrusted_count, trainer.seed):
            features = features_of(part, trusted)
            density[part] = trainer.cluster.from_leader(partial(densities, features, len(part), self, trainer.seed))
        return density

    def _frozen(self, trainer: Trainer, network: Network) -> FeaturesOf:
        return partial(stretched, frozen_spaces(trainer, network, self.first_maps), trainer.pool.y)

    def _learned(self, trainer: Trainer, network: Network, step: Step) -> FeaturesOf:
        if self.fde_features == "training":
            trained_on = step.features.result()
            return lambda part, trusted: trained_on[np.r_[part, trusted]]

        def maps(batch: Batch) -> Tensor:
            return flattened_maps(network, batch.view_for(network, "plain"), self.first_maps)

        # A pass of its own: the training pass's features group by the step at which they were taken.
        return lambda part, trusted: on_sphere(trainer.measure(np.r_[part, trusted], maps))

    def _verdicts(self, trainer: Trainer) -> Verdicts:
        deficit, weights = trainer.state["deficit"], trainer.state["weights"]
        if not self.verifies_labels:
            return Verdicts(weights < 0.5, (1 - weights) / 2, "far from the trusted samples")
        reason = np.where(weights < 0, "label disagrees; far from the trusted samples", "label disagrees")
        return Verdicts(deficit > 0, (1 + deficit) / 2, reason)


class LcvOnly(Pgrl):
    estimates_distance = False


class FdeOnly(Pgrl):
    verifies_labels = False
