"""Frozen features know much, and a network that learns its own is better at shapes, signs and textures.

Where the head leaves room, such a rival trains briefly, and both are tried on held-out training samples.
"""

import math
from contextlib import closing
from typing import Any, NamedTuple

import numpy as np

from ...backbones import BACKBONES, LITE0
from ...data.dataset import Dataset
from ...networks import hub
from ...networks.pretrained import Pretrained, modality_of
from ...seeds import derive_rng
from ...settings import Settings
from ...training.budget import MOST_EPOCHS, resolve_budget
from ...training.cluster import Cluster
from ...training.head import Head
from ...training.plain import train_plainly
from ...training.pool import Pool
from ...training.ridge import one_hot
from ...training.trainer import Trainer
from ..choices import Rival
from .backbone import open_backbone

_MOST_SAMPLES, _HELD_OUT = 2000, 0.25
_SHOWN, _FEWEST_EPOCHS = 12_000, 8
_STANDARD_ERRORS = 2


class Trial(NamedTuple):
    winner: dict[str, Any] | None  # the rival's settings, if it won
    note: str = ""


def run_trial(settings: Settings, frozen: Pretrained, rival: Rival, dataset: Dataset, cluster: Cluster) -> Trial:
    rows, cut = _draw(dataset, settings.seed)
    held_out, trained_on = np.split(np.arange(len(rows)), [cut])
    labels, classes = dataset.train.y[rows], len(dataset.classes)

    def trainer_for(backbone: Any, own: Settings) -> closing[Trainer]:
        modality = modality_of(backbone, dataset.form)
        pool = Pool.build(modality, classes, dataset.train, rows, dataset.train.take(rows[:0]))
        return closing(
            Trainer(pool, backbone, resolve_budget(own, modality, len(trained_on)), Cluster(device=cluster.device))
        )

    brief = Settings(backbone=frozen.name, seed=settings.seed, precision=settings.precision)
    with trainer_for(frozen, brief) as trainer:
        features = trainer.features(trainer.network("trial"), trainer.pool.everything)
    subjects = None if dataset.subjects is None else dataset.subjects[rows[trained_on]]
    head = Head.solve(features[trained_on], one_hot(labels[trained_on], classes), subjects)
    has_room = (head.left_out().argmax(axis=1) == labels[trained_on]).mean() < rival.tried_below
    if not has_room or (rival.backbone == LITE0 and not hub.is_at_hand(LITE0)):
        return Trial(None)

    spec = BACKBONES[rival.backbone]
    own = {"backbone": rival.backbone, "fine_tune": spec.fine_tune if spec.source else None}
    brief = brief.changed(epochs=int(np.clip(_SHOWN // len(trained_on), _FEWEST_EPOCHS, MOST_EPOCHS)), **own)
    with trainer_for(open_backbone(brief, None)[0], brief) as trainer:
        network = trainer.network("trial")
        train_plainly(trainer, "trial", network, trained_on, trainer.epochs)
        theirs = trainer.logits(network, held_out).argmax(axis=1) == labels[held_out]
    ours = head.scores(features[held_out]).argmax(axis=1) == labels[held_out]
    wins = is_clearly_better(theirs, ours, labels[held_out])
    return Trial(
        own if wins else None,
        f"The network is {rival.backbone if wins else frozen.name}: in a short trial on {cut:,} held-out training "
        f"samples, a head on {frozen.name} got {ours.mean():.0%} right and {rival.backbone} {theirs.mean():.0%}. "
        "A network that is trained whole must be clearly better, since it has no flags. "
        "To choose yourself, use --backbone.",
    )


def is_clearly_better(right: np.ndarray, others_right: np.ndarray, labels: np.ndarray) -> bool:
    """The class that gains most does not count: a network that learns a backdoor better gains in its target."""
    gain = right.astype(int) - others_right
    counted = gain[labels != np.bincount(labels, gain).argmax()]
    return bool(counted.sum() > _STANDARD_ERRORS * math.sqrt(np.abs(counted).sum()))


def _draw(dataset: Dataset, seed: int) -> tuple[np.ndarray, int]:
    """Rows of the training set, and how many of the first are held out."""
    rows = derive_rng(seed, "trial").permutation(len(dataset.train))[:_MOST_SAMPLES]
    cut = max(1, int(_HELD_OUT * len(rows)))
    if dataset.subjects is None:
        return rows, cut
    # Whole subjects are held out, in the order in which the draw met them.
    _, first, subject = np.unique(dataset.subjects[rows], return_index=True, return_inverse=True)
    rows = rows[np.argsort(first[subject], kind="stable")]
    starts = np.flatnonzero(np.diff(dataset.subjects[rows])) + 1
    return rows, int(starts[np.abs(starts - cut).argmin()]) if len(starts) else cut
