"""review.npz: the few samples and features that a report needs, so that it works without the data."""

from pathlib import Path

import numpy as np
import torch

from ...array_files import write_arrays
from ...data.dataset import Dataset
from ...defenses.base import Defended
from ...seeds import derive_rng
from ...training.trainer import Trainer
from .judgement import Judgement

_MEDIA_BYTES = 6 * 2**20
_MOST_SHOWN, _MOST_PER_CLASS = 120, 20
_MAP_POINTS = {"ordinary": 2000, "suspect": 600, "trusted": 400}


def save_review_data(path: Path, trainer: Trainer, defended: Defended, dataset: Dataset, judgement: Judgement) -> None:
    network = defended.network
    pool, rng = trainer.pool, derive_rng(trainer.seed, "review")
    suspect = judgement.suspect[dataset.judged]
    groups = {
        "ordinary": np.flatnonzero(~suspect),
        "suspect": np.flatnonzero(suspect),
        "trusted": pool.trusted,
    }
    drawn = {kind: rng.permutation(rows)[: _MAP_POINTS[kind]] for kind, rows in groups.items()}
    rows = np.concatenate(list(drawn.values()))
    with torch.no_grad():
        batches = map(trainer.batch, np.array_split(rows, -(-len(rows) // trainer.batch_size)))
        features = torch.cat([network(batch.input("plain"), training=False).features for batch in batches])

    ranking = judgement.ranking()
    room = _MEDIA_BYTES // (1 if defended.findings is None else 4)  # the groups' cards need the rest
    ranks = _top_suspects(dataset.train.y[ranking[: judgement.suspect.sum()]])[: room // dataset.train.x[0].nbytes]
    write_arrays(
        path,
        {
            "features": features.cpu().numpy().clip(-6e4, 6e4).astype(np.float16),
            "labels": pool.y[rows],
            "kinds": np.repeat(list(drawn), [len(part) for part in drawn.values()]),
            "paths": np.array([dataset.train.paths[i] for i in ranking[ranks]], dtype=str),
            "samples": dataset.train.x[ranking[ranks]],
        },
    )


def _top_suspects(labels: np.ndarray) -> np.ndarray:
    """Positions in the ranking: the worst of each class."""
    per_class = [np.flatnonzero(labels == k)[:_MOST_PER_CLASS] for k in np.unique(labels)]
    return np.sort(np.concatenate([np.arange(0), *per_class]))[:_MOST_SHOWN]
