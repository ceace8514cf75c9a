"""pgrl-plus: train normally, audit the data, and train again under the audit's plan if it asks for one."""

from ...networks.probe import Probe
from ...training.trainer import Trainer
from ..base import Defended, Defense
from .on_frozen import OnFrozenFeatures
from .on_trained import OnTrainedNetwork
from .retired import migrate_state
from .settings import PlusSettings


class PgrlPlus(Defense, PlusSettings):
    wants_reference = True
    repairs_answers = True

    def fit(self, trainer: Trainer) -> Defended:
        migrate_state(trainer)
        network = trainer.network("main")
        return (OnFrozenFeatures if isinstance(network, Probe) else OnTrainedNetwork)(self, trainer, network).run()
