"""Which network suits small pictures: DINOv2 knows things, and our own learns signs, digits and textures better."""

from contextlib import closing
from typing import Any

import numpy as np

from ...catalog import BACKBONES, HUB_DEFAULTS, default_backbone
from ...data.samples import Samples
from ...modalities.base import Modality
from ...networks import hub
from ...seeds import derive_rng
from ...settings import Settings
from ...training.budget import resolve_budget
from ...training.cluster import Cluster
from ...training.plain import train_ordinarily
from ...training.pool import Pool
from ...training.trainer import Trainer

_MOST_SAMPLES, _HELD_OUT, _EPOCHS = 2000, 0.25, 8
# A head on frozen features soon stops gaining from more pictures, and a fine-tuned network does not.
_FINE_TUNED, _FINE_TUNED_FROM, _FINE_TUNE = "resnet18.a1_in1k", 30_000, 0.75


def audition(
    settings: Settings,
    modality: Modality,
    train: Samples,
    classes: int,
    cluster: Cluster,
    subjects: np.ndarray | None = None,
) -> tuple[dict[str, Any], str]:
    """The network's settings, and a note. Both candidates train briefly, and are tried on held-out training data."""
    published, own = HUB_DEFAULTS["image"], default_backbone("image", 0)
    rows = derive_rng(settings.seed, "audition").permutation(len(train))[:_MOST_SAMPLES]
    cut = max(1, int(_HELD_OUT * len(rows)))
    if subjects is not None:
        # Whole subjects are held out, in the order in which the draw met them.
        _, first, subject = np.unique(subjects[rows], return_index=True, return_inverse=True)
        rows = rows[np.argsort(first[subject], kind="stable")]
        starts = np.flatnonzero(np.diff(subjects[rows])) + 1
        cut = starts[np.abs(starts - cut).argmin()] if len(starts) else cut
    pool = Pool.build(modality, classes, train, rows, train.take(rows[:0]))
    tried, taught = np.split(pool.everything, [cut])
    scores = {}
    for name in (published, own):
        brief = Settings(backbone=name, epochs=_EPOCHS, seed=settings.seed, precision=settings.precision)
        brief = resolve_budget(brief, modality, len(taught))
        backbone = BACKBONES.load(name)
        if name == published:
            backbone = backbone.with_settings(0, None, settings.enlarge_to)
        with closing(Trainer(pool, backbone, brief, Cluster(device=cluster.device))) as trainer:
            network = trainer.network("audition", rows=taught)
            train_ordinarily(trainer, "audition", network, taught)
            scores[name] = (trainer.logits(network, tried).argmax(axis=1) == pool.y[tried]).mean()
    chosen = network_after_trial(scores[published] >= scores[own], len(train), settings.fine_tune)
    reason = ", which is pretrained too and gains more from many pictures" * (chosen["backbone"] == _FINE_TUNED)
    return chosen, (
        f"The network is {chosen['backbone']}{reason}: in a short trial on {len(tried):,} held-out training pictures, "
        f"{published} got {scores[published]:.0%} right and our own network {scores[own]:.0%}. "
        "To choose yourself, use --backbone."
    )


def network_after_trial(pretraining_helps: bool, samples: int, fine_tune: float | None) -> dict[str, Any]:
    if pretraining_helps and samples < _FINE_TUNED_FROM:
        return {"backbone": HUB_DEFAULTS["image"], "fine_tune": fine_tune or 0}
    if pretraining_helps and hub.is_at_hand(_FINE_TUNED):
        return {"backbone": _FINE_TUNED, "fine_tune": _FINE_TUNE if fine_tune is None else fine_tune}
    return {"backbone": default_backbone("image", samples)}
