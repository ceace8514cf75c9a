"""Frozen features know much, and a network that learns its own is better at shapes, signs and textures.

Where the head leaves room, such a rival trains briefly, and both are tried on held-out training samples.
"""

import math
from contextlib import closing
from typing import Any, NamedTuple

import numpy as np

from ...backbones import BACKBONES
from ...data.dataset import Dataset
from ...networks.pretrained import Pretrained, modality_of
from ...networks.probe import Probe
from ...seeds import derive_rng
from ...settings import Settings
from ...training.budget import MOST_EPOCHS, resolve_budget
from ...training.cluster import Cluster
from ...training.head import Head
from ...training.plain import train_plainly
from ...training.pool import Pool
from ...training.ridge import one_hot
from ...training.temperature import fit_temperature
from ...training.trainer import Trainer

_HELD_OUT, _FEWEST_EPOCHS = 0.25, 8
_FEW, _MORE, _SHOWN = 2000, 6000, 60_000  # samples; the last over all epochs
_GOOD_ENOUGH, _STANDARD_ERRORS = 0.9, 2


class Trial(NamedTuple):
    winner: dict[str, Any] | None  # the rival's settings, if it won
    note: str = ""
    temperature: float | None = None  # that calibrates the rival, if it won


def run_trial(settings: Settings, frozen: Pretrained, rival: str, dataset: Dataset, cluster: Cluster) -> Trial:
    """Try the head on a few samples. If it leaves room, compare it with the rival on more."""

    def trainer_for(backbone: Any, name: str, rows: np.ndarray, epochs: int | None = None) -> closing[Trainer]:
        modality, own = modality_of(backbone, dataset.form), {"seed", "precision"}
        pool = Pool.build(modality, classes, train, rows, train.take(rows[:0]))
        budget = Settings(backbone=name, epochs=epochs, **settings.model_dump(include=own))
        budget = resolve_budget(budget, modality, len(rows))
        return closing(Trainer(pool, backbone, budget, Cluster(device=cluster.device)))

    def head_scores(rows: np.ndarray, cut: int) -> np.ndarray:
        with trainer_for(frozen, frozen.name, rows) as trainer:
            network = trainer.network("trial")
            assert isinstance(network, Probe)
            features = trainer.features(network, trainer.pool.everything)
        subjects = None if dataset.subjects is None else dataset.subjects[rows[cut:]]
        head = Head.solve(features[cut:], one_hot(train.y[rows[cut:]], classes), subjects, network.widths)
        return head.scores(features[:cut])

    train, classes = dataset.train, len(dataset.classes)
    for most in (_FEW, _MORE):
        rows, cut = _draw(dataset, settings.seed, most)
        labels = train.y[rows[:cut]]
        if (ours := head_scores(rows, cut).argmax(axis=1) == labels).mean() >= _GOOD_ENOUGH:
            return Trial(None)
    epochs = int(np.clip(_SHOWN // (len(rows) - cut), _FEWEST_EPOCHS, MOST_EPOCHS))
    with trainer_for(BACKBONES.load(rival), rival, rows, epochs) as trainer:
        network = trainer.network("trial")
        train_plainly(trainer, "trial", network, np.arange(cut, len(rows)), epochs)
        logits = trainer.logits(network, np.arange(cut))
    theirs = logits.argmax(axis=1) == labels
    wins = is_clearly_better(theirs, ours, labels)
    note = (
        f"The network is {rival if wins else frozen.name}: in a short trial on {cut:,} held-out training samples, a "
        f"head on {frozen.name} got {ours.mean():.0%} right and {rival} {theirs.mean():.0%}. "
        "To choose yourself, use --backbone."
    )
    if not wins:
        return Trial(None, note)
    return Trial({"backbone": rival, "fine_tune": None}, note, fit_temperature(logits, one_hot(labels, classes)))


def is_clearly_better(right: np.ndarray, others_right: np.ndarray, labels: np.ndarray) -> bool:
    """The class that gains most does not count: a network that learns a backdoor better gains in its target."""
    gain = right.astype(int) - others_right
    counted = gain[labels != np.bincount(labels, gain).argmax()]
    return bool(counted.sum() > _STANDARD_ERRORS * math.sqrt(np.abs(counted).sum()))


def _draw(dataset: Dataset, seed: int, most: int) -> tuple[np.ndarray, int]:
    """Rows of the training set, and how many of the first are held out."""
    rows = derive_rng(seed, "trial").permutation(len(dataset.train))[:most]
    cut = max(1, int(_HELD_OUT * len(rows)))
    if dataset.subjects is None:
        return rows, cut
    # Whole subjects are held out, in the order in which the draw met them.
    _, first, subject = np.unique(dataset.subjects[rows], return_index=True, return_inverse=True)
    rows = rows[np.argsort(first[subject], kind="stable")]
    starts = np.flatnonzero(np.diff(dataset.subjects[rows])) + 1
    return rows, int(starts[np.abs(starts - cut).argmin()]) if len(starts) else cut
