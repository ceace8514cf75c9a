"""Default epochs, batch size and optimiser, for the settings that the user left open."""

from typing import Any, NamedTuple

import numpy as np

from ..catalog import default_backbone
from ..modalities.base import Modality
from ..settings import Settings
from .optimizers import DEFAULT_DECAYS, DEFAULT_RATES

FEWEST_EPOCHS, MOST_EPOCHS = 10, 30
FEWEST_FINE_TUNING_EPOCHS, _FINE_TUNING_SAMPLES = 6, 12_000
_FINE_TUNING_RATES = {"muon": 0.02, "adam": 0.001, "sgd": 0.01}
_SHORT_RUN_STEPS = 1500  # Muon's rate suits runs up to this length; longer ones gain from smaller steps
_EFFICIENTNET_ADAM_RATE = 0.004


class _Needs(NamedTuple):
    optimizer: str = "adam"  # Muon's steps are too large for transformers, recurrent networks and pretrained weights
    samples: int | None = None  # to show in all, where the modality's budget is too small
    largest_batch: int = 128
    slower: int = 1  # divides the learning rate


_NEEDS = {
    **dict.fromkeys(("small-cnn", "medium-cnn", "resnet18", "resnet50", "vgg16", "densenet121"), _Needs("muon")),
    **dict.fromkeys(("tc-resnet", "tf-resnet", "mfcc-cnn"), _Needs("muon")),
    "large-cnn": _Needs("muon", samples=850_000, largest_batch=256),
    "vit-b16": _Needs(slower=10),
}


def resolve_budget(settings: Settings, modality: Modality, samples: int) -> Settings:
    backbone = settings.backbone or default_backbone(modality.form.modality, samples)
    if settings.weights or backbone == "efficientnet-lite0":
        settings = _fill(settings, _fine_tuning(settings, samples))
    needs = _NEEDS.get(backbone, _Needs())
    optimizer, shown = settings.optimizer or needs.optimizer, needs.samples or modality.sample_budget
    epochs = settings.epochs or int(np.clip(round(shown / samples), FEWEST_EPOCHS, MOST_EPOCHS))
    # Small sets get small batches, so that an epoch still has about 16 steps.
    batch_size = settings.batch_size or int(np.clip(samples // 16, 16, needs.largest_batch))
    rate = DEFAULT_RATES[optimizer] / needs.slower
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
