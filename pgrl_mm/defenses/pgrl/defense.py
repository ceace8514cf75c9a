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


class Pgrl(PgrlSettings):
    verifies_labels: ClassVar[bool] = True
    estimates_distance: ClassVar[bool] = True

    def fit(self, trainer: Trainer) -> Defended:
        pool, state = trainer.pool, trainer.state
        trainer.expect(trainer.epochs + 1)
        network = trainer.network("main", sphere_scale=self.logit_scale)
        self._warm_up(trainer, network)
        state.setdefault("weights", np.ones(pool.untrusted_count))
        optimizer = trainer.optimizer("train", network.parameters, curve=cosine)
        for epoch in trainer.stage("train", trainer.epochs):
            step = Step(self, trainer, network, epoch.rng, self.verifies_labels)
            trainer.run(epoch, optimizer, pool.untrusted, step)
            state["deficit"] = step.deficits.result()[pool.untrusted]
            done, period = epoch.number + 1, self.fde_period or math.ceil(epoch.count / 10)
            # New weights after the last epoch would train nothing, and UMAP is slow.
            if self.estimates_distance and done % period == 0 and (done < epoch.count or epoch.count == 1):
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
        estimate = partial(self._densities, trainer, network, step)
        # Frozen features never change.
        fresh = signed_weights(
            trainer.remember("density", estimate) if network.is_probe else estimate(), self.share_above
        )
        trainer.state["weights"] = self.momentum * fresh + (1 - self.momentum) * trainer.state["weights"]

    def _densities(self, trainer: Trainer, network: Network, step: Step) -> np.ndarray:
        pool, features_of = trainer.pool, self._features(trainer, network, step)
        density = np.zeros(pool.untrusted_count)
        for part, trusted in class_parts(pool.y, pool.untrusted_count, trainer.seed):
            features = features_of(part, trusted)
            density[part] = trainer.cluster.from_leader(partial(densities, features, len(part), self, trainer.seed))
        return density

    def _features(
        self, trainer: Trainer, network: Network, step: Step
    ) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
        """Gives FDE's features for some untrusted rows of a class, and then for its trusted rows."""
        if self.fde_features == "training":
            trained_on = step.features.result()
            return lambda part, trusted: trained_on[np.r_[part, trusted]]
        if network.is_probe:
            return partial(stretched, frozen_spaces(trainer, network, self.first_maps), trainer.pool.y)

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
