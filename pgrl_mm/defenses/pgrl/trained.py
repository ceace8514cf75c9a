"""PGRL on a network that it trains: LCV in every step, and FDE every few epochs."""

import math

import numpy as np
import torch.nn.functional as F
from torch import Tensor

from ...networks.network import Network
from ...training.optimizers import constant, cosine
from ...training.pool import Batch
from ...training.trainer import Epoch, Trainer
from ..base import Defended, Verdicts
from .fde import densities_by_class, densities_of_all, flattened_maps, on_sphere, signed_weights
from .settings import PgrlSettings
from .step import Step
from .verdicts import verdicts

VIEWS = ("weak_views", "strong_views")


class TrainedPgrl:
    unlearns = True

    def __init__(self, settings: PgrlSettings, trainer: Trainer, network: Network) -> None:
        self.settings, self.trainer, self.network = settings, trainer, network
        self.where = "on this network"
        self.ignores: tuple[str, ...] = ("tolerance", *(() if network.passes_are_cheap else VIEWS))

    def run(self) -> Defended:
        settings, trainer, network, state = self.settings, self.trainer, self.network, self.trainer.state
        trainer.expect(trainer.epochs + 1)
        self._warm_up()
        self.start_weights()
        optimizer = trainer.optimizer("train", network.parameters, curve=cosine)
        for epoch in trainer.stage("train", trainer.epochs):
            step = Step(settings, trainer, network, epoch.rng, settings.verifies_labels, self.unlearns)
            trainer.run(epoch, optimizer, trainer.pool.untrusted, step)
            state["deficit"] = step.deficits.result()[trainer.pool.untrusted]
            self.update_weights(epoch, step)
            epoch.log["negative_weights"] = int((state["weights"] < 0).sum())
            epoch.log["suspects"] = int(self._verdicts().suspect.sum())
        return Defended(network, self._verdicts())

    def start_weights(self) -> None:
        self.trainer.state.setdefault("weights", np.ones(self.trainer.pool.untrusted_count))

    def update_weights(self, epoch: Epoch, step: Step) -> None:
        settings, state = self.settings, self.trainer.state
        done, period = epoch.number + 1, settings.fde_period or math.ceil(epoch.count / 10)
        # New weights after the last epoch would train nothing, and UMAP is slow.
        if settings.estimates_distance and done % period == 0 and (done < epoch.count or epoch.count == 1):
            fresh = signed_weights(self._densities(step), settings.share_above)
            state["weights"] = settings.momentum * fresh + (1 - settings.momentum) * state["weights"]

    def _warm_up(self) -> None:
        settings, trainer, network = self.settings, self.trainer, self.network
        steps = settings.warmup_steps
        if steps is None:
            steps = math.ceil(trainer.epochs / 10) * math.ceil(trainer.pool.untrusted_count / trainer.batch_size)
        rate = trainer.schedule.learning_rate * settings.warmup_rate
        optimizer = trainer.optimizer("warm-up", network.parameters, curve=constant, learning_rate=rate)
        for epoch in trainer.stage("warm-up", min(steps, 1)):
            trainer.run(
                epoch,
                optimizer,
                trainer.pool.trusted,
                lambda batch: F.cross_entropy(network(batch.input(network.training_view)).logits, batch.y),
                steps=steps,
                batch_size=settings.trusted_per_step or len(trainer.pool.trusted),
            )

    def _densities(self, step: Step) -> np.ndarray:
        settings, trainer, network = self.settings, self.trainer, self.network
        if settings.fde_features == "training":
            trained_on = step.features.result()
            return densities_by_class(trainer, settings, lambda part, trusted: trained_on[np.r_[part, trusted]])

        def embeddings(batch: Batch) -> Tensor:
            return network(batch.input("plain"), training=False).embedding

        def maps(batch: Batch) -> Tensor:
            return flattened_maps(network, batch.input("plain"), settings.first_maps)

        # A pass of its own: the training pass's features group by the step at which they were taken.
        if settings.fde_features == "sphere":
            return densities_of_all(trainer, settings, trainer.measure(trainer.pool.everything, embeddings))
        return densities_by_class(
            trainer, settings, lambda part, trusted: on_sphere(trainer.measure(np.r_[part, trusted], maps))
        )

    def _verdicts(self) -> Verdicts:
        return verdicts(self.settings, self.trainer.state["deficit"], self.trainer.state["weights"])
