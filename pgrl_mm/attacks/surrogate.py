"""The attacker's own training, for triggers that are learned."""

import numpy as np

from ..backbones import BACKBONES
from ..data.samples import Samples
from ..data.splits import stratified
from ..modalities.lookup import modality_for
from ..settings import Settings
from ..training.budget import resolve_budget
from ..training.cluster import Cluster
from ..training.devices import keras_device
from ..training.pool import Pool
from ..training.trainer import Trainer
from .base import Scene


def surrogate_trainer(train: Samples, scene: Scene, backbone: str, samples: int, epochs: int) -> Trainer:
    """A trainer on at most `samples` of the clean data, in this process alone."""
    modality = modality_for(scene.form)
    rows = stratified(train.y, samples, scene.rng)
    pool = Pool.build(modality, len(scene.classes), train, rows, train.take(np.arange(0)))
    # In float32, so that a learned trigger does not depend on the precision of the run that it attacks.
    settings = Settings(backbone=backbone, epochs=epochs, seed=int(scene.rng.integers(2**32)), precision="float32")
    settings = resolve_budget(settings, modality, len(rows))
    return Trainer(pool, BACKBONES.load(backbone, scene.form.modality), settings, Cluster(device=keras_device()))
