"""PGRL's variants, each under its own name."""

from typing import Literal

from ...networks.probe import Probe
from ...options import Count, Positive, Share, Whole
from ...progress import log
from ...training.trainer import Trainer
from ..base import Defended
from .frozen import FrozenGradientPgrl, FrozenPgrl
from .settings import PgrlSettings
from .trained import TrainedPgrl


class Pgrl(PgrlSettings):
    """With defaults for a processor's budget."""

    def fit(self, trainer: Trainer) -> Defended:
        procedure = self._procedure(trainer)
        ignored = [name for name in procedure.ignores if getattr(self, name) != type(self).model_fields[name].default]
        if ignored and trainer.cluster.leads:
            log.warning(f"These defence settings do not act {procedure.where}, and are ignored: {', '.join(ignored)}.")
        return procedure.run()

    def _procedure(self, trainer: Trainer) -> TrainedPgrl | FrozenPgrl:
        network = trainer.network("main", sphere_scale=self.logit_scale)
        if not (isinstance(network, Probe) and self.fde_features == "maps"):
            return TrainedPgrl(self, trainer, network)
        if not trainer.solves(network):
            return FrozenGradientPgrl(self, trainer, network)
        trainer.forget("main", "")
        return FrozenPgrl(self, trainer, trainer.network("without projection"))


class LcvOnly(Pgrl):
    estimates_distance = False


class FdeOnly(Pgrl):
    verifies_labels = False


class AuthorsPgrl(Pgrl):
    """As the authors' code runs it."""

    warmup_steps: Whole | None = None
    warmup_rate: Positive = 1.0
    weak_views: Count = 2
    strong_views: Whole = 4
    trusted_per_step: Count | None = None
    logit_scale: Positive = 1.0
    label_smoothing: Share = 0.0
    transport_per_class: Whole = 0
    fde_features: Literal["maps", "training", "sphere"] = "training"
    umap_epochs: Count = 500


class PaperPgrl(AuthorsPgrl):
    """The paper's Algorithm 1, without what the authors' code adds."""

    learns_from_trusted = False
    unit_prototypes = False

    weak_views: Count = 1
    strong_views: Whole = 0
    sinkhorn_iterations: Count = 50
    fde_features: Literal["maps", "training", "sphere"] = "sphere"
