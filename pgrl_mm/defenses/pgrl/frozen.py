"""PGRL on frozen features.

They never change, so FDE can speak before any poison is learned, and nothing needs unlearning.
"""

from functools import partial

import numpy as np

from ...networks.network import Network
from ...training.plain import train_ordinarily
from ...training.trainer import Epoch, Trainer
from ..base import Defended
from .fde import densities_by_class, signed_weights
from .frozen_lcv import verify_labels
from .frozen_space import frozen_spaces, stretched
from .settings import PgrlSettings
from .step import Step
from .trained import VIEWS, TrainedPgrl
from .verdicts import verdicts_without_unlearning

_OF_REPEATED_FDE = ("fde_period", "momentum")
_OF_STEPS = ("warmup_steps", "warmup_rate", "trusted_per_step", "logit_scale", "label_smoothing", "transport_per_class")


class FrozenPgrl:
    """With a ridge head, which is fitted to the samples that both parts accept."""

    where = "on frozen features"
    ignores = (*VIEWS, *_OF_REPEATED_FDE, *_OF_STEPS)

    def __init__(self, settings: PgrlSettings, trainer: Trainer, network: Network) -> None:
        self.settings, self.trainer, self.network = settings, trainer, network

    def run(self) -> Defended:
        settings, trainer, pool = self.settings, self.trainer, self.trainer.pool
        spaces = frozen_spaces(trainer, self.network, settings.first_maps and settings.estimates_distance)
        weights, deficit = np.ones(pool.untrusted_count), -np.ones(pool.untrusted_count)
        if settings.estimates_distance:
            density = trainer.remember("density", partial(_densities, settings, trainer, spaces))
            weights = signed_weights(density, settings.share_above)
        if settings.verifies_labels:
            deficit = trainer.cluster.from_leader(partial(verify_labels, spaces[0], pool.y, weights > 0, settings))
        verdicts = verdicts_without_unlearning(deficit, weights)
        train_ordinarily(trainer, "train", self.network, np.r_[np.flatnonzero(~verdicts.suspect), pool.trusted])
        return Defended(self.network, verdicts)


class FrozenGradientPgrl(TrainedPgrl):
    """With a projection head that an optimiser trains."""

    unlearns = False  # doing so to benign outliers would cost accuracy

    def __init__(self, settings: PgrlSettings, trainer: Trainer, network: Network) -> None:
        super().__init__(settings, trainer, network)
        self.where, self.ignores = FrozenPgrl.where, (*self.ignores, *_OF_REPEATED_FDE)

    def start_weights(self) -> None:
        settings, trainer = self.settings, self.trainer
        if not settings.estimates_distance:
            return super().start_weights()
        density = trainer.remember(
            "density", lambda: _densities(settings, trainer, frozen_spaces(trainer, self.network, settings.first_maps))
        )
        trainer.state["weights"] = signed_weights(density, settings.share_above)

    def update_weights(self, epoch: Epoch, step: Step) -> None:
        """They are final."""


def _densities(settings: PgrlSettings, trainer: Trainer, spaces: list[np.ndarray]) -> np.ndarray:
    return densities_by_class(trainer, settings, partial(stretched, spaces, trainer.pool.y))
