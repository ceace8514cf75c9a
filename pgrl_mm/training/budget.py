"""Default epochs, batch size and optimiser, for the settings that the user left open."""

from typing import Any

import numpy as np

from ..catalog import default_backbone
from ..modalities.base import Modality
from ..settings import Settings
from .optimizers import DEFAULT_DECAYS, DEFAULT_RATES

FEWEST_EPOCHS, MOST_EPOCHS = 10, 30
FEWEST_FINE_TUNING_EPOCHS, _FINE_TUNING_SAMPLES = 6, 12_000
_FINE_TUNING_RATES = {"muon": 0.02, "adam": 0.001, "sgd": 0.01}
_SHORT_RUN_STEPS = 1500  # Muon's rate suits runs up to this length; longer ones gain from smaller steps
# Muon's steps are too large for transformers, recurrent networks and pretrained weights.
_MUON_BACKBONES = (
    *("small-cnn", "medium-cnn", "large-cnn", "resnet18", "resnet50", "vgg16", "densenet121"),
    *("tc-resnet", "tf-resnet", "mfcc-cnn"),
)
# The samples to show and the largest batch, where a backbone gains from more than the usual.
_APPETITES = {"large-cnn": (850_000, 256)}
_EFFICIENTNET_ADAM_RATE = 0.004


def resolve_budget(settings: Settings, modality: Modality, samples: int) -> Settings:
    backbone = settings.backbone or default_backbone(modality.form.modality, samples)
    if settings.weights or backbone == "efficientnet-lite0":
        settings = _fill(settings, _fine_tuning(settings, samples))
    optimizer = settings.optimizer or ("muon" if backbone in _MUON_BACKBONES else "adam")
    shown, largest_batch = _APPETITES.get(backbone, (modality.sample_budget, 128))
    epochs = settings.epochs or int(np.clip(round(shown / samples), FEWEST_EPOCHS, MOST_EPOCHS))
    # Small sets get small batches, so that an epoch still has about 16 steps.
    batch_size = settings.batch_size or int(np.clip(samples // 16, 16, largest_batch))
    rate = DEFAULT_RATES[optimizer] / (10 if backbone == "vit-b16" else 1)
    if optimizer == "muon":
        rate = round(rate * float(np.clip(_SHORT_RUN_STEPS * batch_size / (epochs * samples), 0.25, 1)), 3)
    defaults = {
        "modality": modality.form.modality,
        "backbone": backbone,
        "optimizer": optimizer,
        "epochs": epochs,
        "batch_size": batch_size,
        "learning_rate": rate,
        "weight_decay": DEFAULT_DECAYS[optimizer],
    }
    return _fill(settings, defaults)


def _fine_tuning(settings: Settings, samples: int) -> dict[str, Any]:
    """Pretrained weights need few epochs, and gain from many small steps."""
    optimizer = settings.optimizer or "adam"
    rates = _FINE_TUNING_RATES | ({} if settings.weights else {"adam": _EFFICIENTNET_ADAM_RATE})
    return {
        "optimizer": optimizer,
        "epochs": int(np.clip(round(_FINE_TUNING_SAMPLES / samples), FEWEST_FINE_TUNING_EPOCHS, MOST_EPOCHS)),
        "batch_size": int(np.clip(samples // 64, 16, 64)),
        "learning_rate": rates[optimizer],
    }


def _fill(settings: Settings, defaults: dict[str, Any]) -> Settings:
    return settings.changed(**{name: value for name, value in defaults.items() if getattr(settings, name) is None})
