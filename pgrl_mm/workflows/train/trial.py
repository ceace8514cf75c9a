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
from ...training.temperature import fit_temperature
from ...training.trainer import Trainer
from ..choices import Rival
from .backbone import open_backbone

_HELD_OUT, _FEWEST_EPOCHS = 0.25, 8
_STANDARD_ERRORS = 2


class Trial(NamedTuple):
    winner: dict[str, Any] | None  # the rival's settings, if it won
    note: str = ""
    temperature: float | None = None  # that calibrates the rival, if it won


class _Round(NamedTuple):
    most_samples: int
    shown: int  # samples, over all epochs


_SHORT, _LONG = _Round(2000, 12_000), _Round(6000, 60_000)


def run_trial(settings: Settings, frozen: Pretrained, rival: Rival, dataset: Dataset, cluster: Cluster) -> Trial:
    contest = _Contest(settings, dataset, cluster, _SHORT)
    ours, left_out_accuracy = contest.try_head(frozen)
    if left_out_accuracy >= rival.tried_below or (rival.backbone == LITE0 and not hub.is_at_hand(LITE0)):
        return Trial(None)
    spec = BACKBONES[rival.backbone]
    own = {"backbone": rival.backbone, "fine_tune": spec.fine_tune if spec.source else None}
    theirs, temperature = contest.try_network(own)

    # A network that starts from nothing gains far more from samples and epochs than a head does.
    is_open = not (contest.is_won_by(theirs, ours) or contest.is_won_by(ours, theirs))
    longer = _Contest(settings, dataset, cluster, _LONG)
    if is_open and spec.budget.from_nothing and longer.shown >= 2 * contest.shown:
        contest, ours = longer, longer.try_head(frozen)[0]
        theirs, temperature = contest.try_network(own)

    wins = contest.is_won_by(theirs, ours)
    return Trial(
        own if wins else None,
        f"The network is {rival.backbone if wins else frozen.name}: in a short trial on {len(ours):,} held-out "
        f"training samples, a head on {frozen.name} got {ours.mean():.0%} right and {rival.backbone} "
        f"{theirs.mean():.0%}. A network that is trained whole must be clearly better, since it has no flags. "
        "To choose yourself, use --backbone.",
        temperature if wins else None,
    )


class _Contest:
    """One draw of the training set. Each try tells which of its held-out samples are classified rightly."""

    def __init__(self, settings: Settings, dataset: Dataset, cluster: Cluster, size: _Round) -> None:
        self._dataset, self._device = dataset, cluster.device
        self._settings = Settings(seed=settings.seed, precision=settings.precision)
        self._rows, cut = _draw(dataset, settings.seed, size.most_samples)
        self._held_out, self._trained_on = np.split(np.arange(len(self._rows)), [cut])
        self._labels = dataset.train.y[self._rows]
        self._epochs = int(np.clip(size.shown // len(self._trained_on), _FEWEST_EPOCHS, MOST_EPOCHS))
        self.shown = self._epochs * len(self._trained_on)

    def try_head(self, frozen: Pretrained) -> tuple[np.ndarray, float]:
        """Also returns its left-out accuracy on the samples that it learns from."""
        with self._trainer(frozen, self._settings.changed(backbone=frozen.name)) as trainer:
            features = trainer.features(trainer.network("trial"), trainer.pool.everything)
        subjects, labels = self._dataset.subjects, self._labels[self._trained_on]
        head = Head.solve(
            features[self._trained_on],
            one_hot(labels, len(self._dataset.classes)),
            None if subjects is None else subjects[self._rows[self._trained_on]],
        )
        return self._right(head.scores(features[self._held_out])), (head.left_out().argmax(axis=1) == labels).mean()

    def try_network(self, own: dict[str, Any]) -> tuple[np.ndarray, float]:
        """Also returns the temperature that calibrates it."""
        settings = self._settings.changed(epochs=self._epochs, **own)
        with self._trainer(open_backbone(settings, None)[0], settings) as trainer:
            network = trainer.network("trial")
            train_plainly(trainer, "trial", network, self._trained_on, trainer.epochs)
            logits = trainer.logits(network, self._held_out)
        return self._right(logits), fit_temperature(logits, one_hot(self._labels[self._held_out], logits.shape[1]))

    def is_won_by(self, right: np.ndarray, others_right: np.ndarray) -> bool:
        return is_clearly_better(right, others_right, self._labels[self._held_out])

    def _right(self, scores: np.ndarray) -> np.ndarray:
        return scores.argmax(axis=1) == self._labels[self._held_out]

    def _trainer(self, backbone: Any, settings: Settings) -> closing[Trainer]:
        train, modality = self._dataset.train, modality_of(backbone, self._dataset.form)
        pool = Pool.build(modality, len(self._dataset.classes), train, self._rows, train.take(self._rows[:0]))
        budgeted = resolve_budget(settings, modality, len(self._trained_on))
        return closing(Trainer(pool, backbone, budgeted, Cluster(device=self._device)))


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
