"""review.npz: the few samples and features that a report needs, so that it works without the data."""

from itertools import compress
from pathlib import Path

import numpy as np
import torch

from ...array_files import write_arrays
from ...data.dataset import Dataset
from ...defenses.base import Defended
from ...seeds import derive_rng
from ...training.trainer import Trainer
from .judgement import Judgement

_MEDIA_BYTES, _ASKED_BYTES = 6 * 2**20, 32 * 2**20
_MOST_SHOWN, _MOST_PER_CLASS = 120, 20
_MAP_POINTS = {"ordinary": 2000, "suspect": 600, "trusted": 400}


def save_review_data(path: Path, trainer: Trainer, defended: Defended, dataset: Dataset, judgement: Judgement) -> None:
    """Write the points of the feature map, the top suspects, and the names of the blank samples."""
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
    asked = _asked_about(defended, dataset)[: _ASKED_BYTES // dataset.train.x[0].nbytes]
    blank = map(dataset.form.is_blank, dataset.train.x)
    write_arrays(
        path,
        {
            "features": features.cpu().numpy().clip(-6e4, 6e4).astype(np.float16),
            "labels": pool.y[rows],
            "kinds": np.repeat(list(drawn), [len(part) for part in drawn.values()]),
            "paths": np.array([dataset.train.paths[i] for i in ranking[ranks]], dtype=str),
            "samples": dataset.train.x[ranking[ranks]],
            "asked_paths": np.array([dataset.train.paths[i] for i in asked], dtype=str),
            "asked": dataset.train.x[asked],
            "blank": np.array(list(compress(dataset.train.paths, blank)), dtype=str),
        },
    )


def _asked_about(defended: Defended, dataset: Dataset) -> list[int]:
    """The training rows that the page asks about, if the data was given in memory and so cannot be read again."""
    if dataset.source_rows is None:
        return []
    doubted = np.flatnonzero(defended.second_opinions.deficit > 0) if defended.second_opinions else np.arange(0)
    rows = np.concatenate([*(group.members for group in defended.groups), doubted])
    return list(dict.fromkeys(np.flatnonzero(dataset.judged)[rows].tolist()))


def _top_suspects(labels: np.ndarray) -> np.ndarray:
    """Positions in the ranking: the worst of each class."""
    per_class = [np.flatnonzero(labels == k)[:_MOST_PER_CLASS] for k in np.unique(labels)]
    return np.sort(np.concatenate([np.arange(0), *per_class]))[:_MOST_SHOWN]
