"""PGRL's variants, each under its own name."""

from typing import Literal

from ...networks.probe import Probe
from ...options import Count, Positive, Share, Whole
from ...progress import log
from ...training.trainer import Trainer
from ..base import Defended
from .frozen import SETTINGS_OF_FROZEN, fit_frozen
from .readmission import WithReadmission
from .settings import PgrlSettings


class Pgrl(PgrlSettings):
    """With defaults for a processor's budget."""

    def fit(self, trainer: Trainer) -> Defended:
        """Run the frozen variant on a published backbone that is frozen whole, and else Algorithm 1."""
        network = trainer.network("main", sphere_scale=self.logit_scale)
        fields = type(self).model_fields
        frozen = isinstance(network, Probe) and self.fde_features == "maps"
        if frozen:
            unused = [name for name in fields if name not in SETTINGS_OF_FROZEN]
        else:
            unused = ["unlearning_odds", *(() if network.passes_are_cheap else ("weak_views", "strong_views"))]
        if trainer.cluster.leads and (ignored := [n for n in unused if getattr(self, n) != fields[n].default]):
            log.warning(f"These defence settings do not act on this network, and are ignored: {', '.join(ignored)}.")
        return fit_frozen(self, trainer) if frozen else WithReadmission(self, trainer, network).run()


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
    trusted_rank: Count | None = 1
    fde_features: Literal["maps", "training", "sphere"] = "training"
    umap_epochs: Count = 500
    cosine_schedule: bool = True
    readmit_after: Share = 1.0


class PaperPgrl(AuthorsPgrl):
    """The paper's Algorithm 1, without what the authors' code adds."""

    trusted_loss: bool = False
    unit_prototypes: bool = False
    weak_views: Count = 1
    strong_views: Whole = 0
    sinkhorn_iterations: Count = 50
    fde_features: Literal["maps", "training", "sphere"] = "sphere"
