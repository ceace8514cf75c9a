"""Training a network under a plan. A small one also learns from the defended frozen model, on varied samples."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ...data.samples import Samples
from ...networks.network import Network
from ...training.plain import train_plainly
from ...training.pool import Pool
from ...training.trainer import Trainer
from .decision import TrainingPlan

_FOR_EACH_SAMPLE, _MOST = 4, {"audio": 6000, "image": 1000}  # each costs a pass through the frozen network
_STRETCH, _SHIFT, _MOST_MIXED = 0.15, 0.12, 0.5
_LONGEST_EPOCH = 2.5  # times that without lessons: more gains no accuracy
_TEACHERS_SHARE = 0.75  # the labels keep a say, since the teacher is the weaker on some data


class Lessons(NamedTuple):
    stored: np.ndarray
    targets: np.ndarray  # class probabilities


def make_lessons(
    pool: Pool, plan: TrainingPlan, teacher: Callable[[np.ndarray], np.ndarray], rng: np.random.Generator
) -> Lessons:
    """Shifted, stretched and mixed samples. `teacher` gives class probabilities for stored samples."""
    form, rows = pool.modality.form, plan.rows[plan.targets[plan.rows].max(axis=1) == 1]
    count = min(_FOR_EACH_SAMPLE * len(rows), _MOST[form.modality])
    pairs = np.column_stack([np.resize(rng.permutation(rows), count), rng.choice(rows, count)])
    mixed = (rng.uniform(0, _MOST_MIXED, count) * (rng.random(count) < 0.5)).astype(np.float32)

    def lesson(pair: np.ndarray, share: float) -> np.ndarray:
        first, second = form.to_float(pool.stored(pair))
        return form.to_stored((1 - share) * _moved(first, rng) + (share * _moved(second, rng) if share else 0))

    stored = np.stack(list(map(lesson, pairs, mixed)))
    labels = (1 - mixed[:, None]) * plan.targets[pairs[:, 0]] + mixed[:, None] * plan.targets[pairs[:, 1]]
    return Lessons(stored, _TEACHERS_SHARE * teacher(stored) + (1 - _TEACHERS_SHARE) * labels)


def train_by(trainer: Trainer, name: str, network: Network, plan: TrainingPlan, lessons: Lessons | None) -> None:
    """Ordinary training on the plan's rows and targets, and on any lessons."""
    pool, (rows, targets) = trainer.pool, plan
    if lessons:
        rows, targets = np.r_[rows, len(pool.y) + np.arange(len(lessons.stored))], np.r_[targets, lessons.targets]
        pool = pool.with_more(Samples(lessons.stored, lessons.targets.argmax(axis=1), []))
    is_plain = (targets.max(axis=1) == 1).all()  # then the weights are those of `none`, bit for bit
    steps = math.ceil(min(len(rows), _LONGEST_EPOCH * len(plan.rows)) / trainer.batch_size)
    trainer.expect(sum(row["stage"] != name for row in trainer.history) + trainer.epochs)
    with trainer.using(pool):
        train_plainly(trainer, name, network, rows, trainer.epochs, None if is_plain else targets, steps=steps)


def _moved(sample: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Stretched about its middle and shifted, along every axis but a picture's channels."""
    moves = np.arange(sample.ndim) < 2
    scale, sides = 1 + moves * rng.uniform(-_STRETCH, _STRETCH), np.array(sample.shape)
    offset = sides * ((1 - scale) / 2 + moves * rng.uniform(-_SHIFT, _SHIFT, sample.ndim))
    mode = "constant" if sample.ndim == 1 else "nearest"
    return ndimage.affine_transform(sample, np.diag(scale), offset, order=1, mode=mode)
