"""Default epochs, batch size and optimiser, for the settings that the user left open."""

import numpy as np

from ..backbones import BACKBONES, Budget, default_backbone, fine_tuning
from ..modalities.base import Modality
from ..settings import Settings
from .optimizers import DEFAULT_DECAYS, DEFAULT_RATES

MOST_EPOCHS = 30
_SHORT_RUN_STEPS = 1500  # Muon's rate suits runs up to this length; longer ones gain from smaller steps


def resolve_budget(settings: Settings, modality: Modality, samples: int) -> Settings:
    backbone = settings.backbone or default_backbone(modality.form.modality, samples)
    needs = _budget_of(backbone, settings)
    optimizer, shown = settings.optimizer or needs.optimizer, needs.samples or modality.sample_budget
    fewest = np.clip(needs.enough / samples, 2, needs.fewest_epochs).round()
    epochs = settings.epochs or int(np.clip(round(shown / samples), fewest, MOST_EPOCHS))
    batch_size = settings.batch_size or int(np.clip(samples // needs.steps, 16, needs.largest_batch))
    rate = needs.rates.get(optimizer, DEFAULT_RATES[optimizer])
    if optimizer == "muon" and needs.from_nothing:
        rate = round(rate * float(np.clip(_SHORT_RUN_STEPS * batch_size / (epochs * samples), 0.25, 1)), 3)
    defaults = {
        "modality": modality.form.modality,
        "backbone": backbone,
        "optimizer": optimizer,
        "epochs": epochs,
        "batch_size": batch_size,
        "learning_rate": rate,
        "weight_decay": DEFAULT_DECAYS[optimizer],
        "enlarge_to": settings.enlarged_side,
    }
    return settings.changed(**{name: value for name, value in defaults.items() if getattr(settings, name) is None})


def _budget_of(backbone: str, settings: Settings) -> Budget:
    spec = BACKBONES.get(backbone)
    if spec and spec.head_budget:
        return spec.budget if settings.fine_tune else spec.head_budget
    return fine_tuning(0.001) if settings.weights else spec.budget if spec else Budget()
