"""A data set and a few inputs, as the audit sees them, outside any training."""

from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from ..backbones import BACKBONES, HUB_DEFAULTS, HUB_MODELS
from ..backend import keras
from ..data.dataset import Dataset
from ..data.samples import Samples
from ..data.storage import chunks_of
from ..defenses.plus.observations import Observations
from ..defenses.plus.observe import features_for_audit, observations_of, observe
from ..errors import PgrlError
from ..evaluation.inference import split_at_features
from ..modalities.lookup import modality_for
from ..networks import hub
from ..networks.fused import FusedModel
from ..networks.pretrained import Pretrained, modality_of
from ..networks.probe import build_network
from ..progress import log
from ..runs.stored import StoredRun
from ..settings import Settings
from ..training.budget import resolve_budget
from ..training.cluster import Cluster
from ..training.devices import choose_device
from ..training.outside import trainer_for
from ..training.pool import Pool
from ..training.trainer import Trainer
from .train.pools import pool_of

_WITHOUT_THE_HUB = (
    "The hub's weights are not at hand, so the run's own network describes the samples. It has learned from them, so "
    "a backdoor is harder to tell from an ordinary mistake, and the answer without a group is unreliable. "
    "Run once with a connection to huggingface.co."
)


def describe(
    dataset: Dataset, inputs: Samples, settings: Settings, run: StoredRun | None
) -> tuple[Pool, Observations, np.ndarray]:
    """The last is the inputs' features."""
    backbone = _frozen_backbone(settings, dataset.form.modality)
    if backbone is None and run is None:
        raise PgrlError(
            f"Tracing without a run needs {HUB_DEFAULTS[dataset.form.modality]}, which is neither cached nor to be had "
            "from huggingface.co. Connect once, or name a copy with --set backbone=NAME --set weights=FOLDER."
        )
    if backbone is None:
        assert run
        log.warning(_WITHOUT_THE_HUB)
        return _by_its_own_network(dataset, inputs, run)
    pool, cluster = pool_of(dataset, modality_of(backbone, dataset.form)), Cluster(device=choose_device())
    budget = resolve_budget(Settings(backbone=backbone.name), pool.modality, len(pool.y))
    with keras.device(str(cluster.device)), closing(Trainer(pool, backbone, budget, cluster)) as trainer:
        network = build_network(pool.modality, backbone, pool.classes)
        with closing(trainer_for(trainer, network, inputs.x)) as outside:
            features = features_for_audit(outside, network)
        return pool, observe(trainer, network, settings.defense_settings.get("skip_edits", ())), features


def _frozen_backbone(settings: Settings, modality: str) -> Pretrained | None:
    """The run's own if it is a hub model, whose features are then cached."""
    weights = settings.weights if settings.weights and Path(settings.weights).exists() else None
    name = str(settings.backbone)
    if name not in HUB_MODELS or not (weights or hub.is_at_hand(name)):
        name, weights = HUB_DEFAULTS[modality], None
    return (
        BACKBONES.load(name).with_settings(0, weights, settings.enlarged_side)
        if weights or hub.is_at_hand(name)
        else None
    )


@torch.no_grad()
def _by_its_own_network(dataset: Dataset, inputs: Samples, run: StoredRun) -> tuple[Pool, Observations, np.ndarray]:
    pool, body = pool_of(dataset, modality_for(dataset.form)), FusedModel(split_at_features(run.model)[0])
    device = run.model.weights[0].value.device

    def features(stored: np.ndarray) -> np.ndarray:
        return body(torch.from_numpy(dataset.form.to_float(stored)).to(device)).cpu().numpy()

    seen = observations_of(pool, np.concatenate([features(pool.stored(rows)) for rows in chunks_of(pool.x)]))
    return pool, replace(seen, network="finished"), features(inputs.x)
