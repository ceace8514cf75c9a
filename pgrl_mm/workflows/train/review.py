"""review.npz: the few samples and features that a report needs, so that it works without the data."""

from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np

from ...array_files import write_arrays
from ...data.dataset import Dataset
from ...defenses.base import Defended
from ...reporting.cards import cards_without_preview, sample_name
from ...reporting.figures import MAP_POINTS
from ...seeds import derive_rng
from ...training.trainer import Trainer
from .judgement import Judgement

_SUSPECT_BYTES = 6 * 2**20
_ASKED_BYTES, _ASKED_BYTES_OF_ARRAYS = 16 * 2**20, 96 * 2**20  # data that was given in memory cannot be read again
_MOST_SHOWN, _MOST_PER_CLASS = 120, 20


def save_review_data(
    path: Path, trainer: Trainer, defended: Defended, dataset: Dataset, judgement: Judgement, questions: dict[str, Any]
) -> None:
    """Write the points of the feature map, the top suspects, the samples of the `questions`, and the blank ones' names.

    Samples are kept as they are, since making their previews would take a good part of a small run.
    """
    pool, train, rng = trainer.pool, dataset.train, derive_rng(trainer.seed, "review")
    suspect = judgement.suspect[dataset.judged]
    kinds = {"ordinary": np.flatnonzero(~suspect), "suspect": np.flatnonzero(suspect), "trusted": pool.trusted}
    drawn = {kind: rng.permutation(rows)[: MAP_POINTS[kind]] for kind, rows in kinds.items()}
    rows = np.concatenate(list(drawn.values()))

    size, ranking = train.x[0].nbytes, judgement.ranking()[: judgement.suspect.sum()]
    room = _SUSPECT_BYTES // (1 if defended.findings is None else 4)  # the groups' cards need the rest of the page
    top = ranking[_top_suspects(train.y[ranking])[: room // size]]
    places = {
        sample_name({"path": name, "split": split}): (samples.x, row)
        for split, samples in (("train", train), ("test", dataset.test))
        for row, name in enumerate(samples.paths)
    }
    room = _ASKED_BYTES if dataset.source_rows is None else _ASKED_BYTES_OF_ARRAYS
    asked = list(dict.fromkeys(map(sample_name, cards_without_preview(questions))))[: room // size]
    write_arrays(
        path,
        {
            "features": trainer.features(defended.network, rows).clip(-6e4, 6e4).astype(np.float16),
            "labels": pool.y[rows],
            "kinds": np.repeat(list(drawn), [len(part) for part in drawn.values()]),
            "paths": np.array([train.paths[i] for i in top], dtype=str),
            "samples": train.x[top],
            "asked_paths": np.array(asked, dtype=str),
            "asked": np.array([x[row] for x, row in map(places.__getitem__, asked)], train.x.dtype),
            "blank": np.array(list(compress(train.paths, map(dataset.form.is_blank, train.x))), dtype=str),
        },
    )


def _top_suspects(labels: np.ndarray) -> np.ndarray:
    """Positions in the ranking: the worst of each class."""
    per_class = [np.flatnonzero(labels == k)[:_MOST_PER_CLASS] for k in np.unique(labels)]
    return np.sort(np.concatenate([np.arange(0), *per_class]))[:_MOST_SHOWN]
