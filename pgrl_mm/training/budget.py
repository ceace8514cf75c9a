"""Default epochs, batch size and optimiser, for the settings that the user left open."""

from typing import NamedTuple

import numpy as np

from ..catalog import default_backbone
from ..modalities.base import Modality
from ..settings import ENLARGED_SIDE, Settings
from .optimizers import DEFAULT_DECAYS, DEFAULT_RATES

FEWEST_EPOCHS, MOST_EPOCHS = 10, 30
_SHORT_RUN_STEPS = 1500  # Muon's rate suits runs up to this length; longer ones gain from smaller steps


class _Needs(NamedTuple):
    optimizer: str = "adam"  # Muon's steps are too large for transformers, recurrent networks and pretrained weights
    rates: dict[str, float] = DEFAULT_RATES
    samples: int | None = None  # to show in all, in place of the modality's budget
    fewest_epochs: int = FEWEST_EPOCHS
    steps: int = 16  # of an epoch: small sets get small batches
    largest_batch: int = 128
    from_nothing: bool = True
    enough: float = np.inf  # samples to show at most, if that leaves two epochs


def _fine_tuning(adam_rate: float) -> _Needs:
    """Pretrained weights need few epochs, and gain from many small steps."""
    return _Needs("adam", {"muon": 0.02, "adam": adam_rate, "sgd": 0.01}, 12_000, 6, 64, 64, False)


def _probe(adam_rate: float) -> _Needs:
    """A head alone. The more features it reads, the smaller its steps must be."""
    return _Needs("adam", {"muon": 12 * adam_rate, "adam": adam_rate, "sgd": adam_rate}, 60_000, from_nothing=False)


_NEEDS = {
    **dict.fromkeys(("small-cnn", "medium-cnn", "resnet18", "resnet50", "vgg16", "densenet121"), _Needs("muon")),
    **dict.fromkeys(("tc-resnet", "tf-resnet", "mfcc-cnn"), _Needs("muon")),
    "large-cnn": _Needs("muon", samples=850_000, largest_batch=256),
    "vit-b16": _Needs(rates={name: rate / 10 for name, rate in DEFAULT_RATES.items()}),
    "efficientnet-lite0": _fine_tuning(0.004),
    **dict.fromkeys(("resnet18.a1_in1k", "resnet50.a1_in1k"), _fine_tuning(0.001)._replace(enough=100_000)),
    **dict.fromkeys(("dinov2-small", "whisper-tiny", "whisper-base"), _fine_tuning(0.0001)),
}
_PROBES = {
    **dict.fromkeys(("dinov2-small", "resnet18.a1_in1k", "resnet50.a1_in1k"), _probe(0.002)),
    "whisper-tiny": _probe(0.001),
    "whisper-base": _probe(0.0005),
}


def resolve_budget(settings: Settings, modality: Modality, samples: int) -> Settings:
    backbone = settings.backbone or default_backbone(modality.form.modality, samples)
    if backbone in _PROBES:
        needs = (_NEEDS if settings.fine_tune else _PROBES)[backbone]
    else:
        needs = _fine_tuning(0.001) if settings.weights else _NEEDS.get(backbone, _Needs())
    optimizer, shown = settings.optimizer or needs.optimizer, needs.samples or modality.sample_budget
    fewest = np.clip(needs.enough / samples, 2, needs.fewest_epochs).round()
    epochs = settings.epochs or int(np.clip(round(shown / samples), fewest, MOST_EPOCHS))
    batch_size = settings.batch_size or int(np.clip(samples // needs.steps, 16, needs.largest_batch))
    rate = needs.rates[optimizer]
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
        "enlarge_to": ENLARGED_SIDE,
        # Whoever names an optimiser or its rate wants it to be used.
        "head_solver": "gradient" if settings.optimizer or settings.learning_rate else "ridge",
    }
    return settings.changed(**{name: value for name, value in defaults.items() if getattr(settings, name) is None})
