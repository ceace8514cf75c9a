"""suspects.csv: a verdict for every training sample."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from ...data.dataset import Dataset
from ...defenses.base import Defended, Verdicts
from ...runs.folder import SUSPECT_COLUMNS
from ...runs.suspect_table import UNDECIDED
from ...text import write_table
from ...training.outside import logits_of
from ...training.pool import Batch
from ...training.trainer import Trainer


@dataclass
class Judgement:
    """One entry per training sample, including those that are also trusted."""

    suspect: np.ndarray
    score: np.ndarray
    reason: np.ndarray
    predicted: np.ndarray

    def ranking(self) -> np.ndarray:
        return np.lexsort((-self.score, ~self.suspect))


def judge_training_set(trainer: Trainer, defended: Defended, dataset: Dataset) -> Judgement:
    def predict(batch: Batch) -> Tensor:
        probabilities = network(batch.input("plain"), training=False).logits.softmax(dim=1)
        return torch.stack([probabilities.argmax(dim=1), 1 - probabilities.gather(1, batch.y[:, None])[:, 0]], dim=1)

    pool, network, labels = trainer.pool, defended.network, dataset.train.y
    predicted, misfit = trainer.measure(pool.everything, predict).T
    verdicts = defended.verdicts or Verdicts(np.zeros(pool.untrusted_count, bool), misfit[pool.untrusted], "")
    judged, trusted, removed = dataset.judged, dataset.verified_labels >= 0, dataset.removed
    # A training sample that the trusted set files under another class is mislabelled for certain.
    contradicted = trusted & (dataset.verified_labels != labels)
    certain = contradicted | ~(judged | trusted)
    judgement = Judgement(
        suspect=certain.copy(),
        score=np.where(certain, max(1.0, verdicts.score.max()), min(0.0, verdicts.score.min())),
        reason=np.where(contradicted, "the trusted set gives it another label", "trusted").astype(object),
        predicted=np.zeros(len(labels), int),
    )
    judgement.suspect[judged], judgement.score[judged] = verdicts.suspect, verdicts.score
    judgement.reason[judged] = np.where(verdicts.suspect, np.asarray(verdicts.reason, object), "")
    judgement.reason[np.flatnonzero(judged)[list(verdicts.undecided)]] = UNDECIDED
    judgement.predicted[judged] = predicted[pool.untrusted]
    twins = dataset.train.take(np.flatnonzero(trusted)).find_in(dataset.trusted)
    judgement.predicted[trusted] = predicted[pool.trusted[twins]]
    if len(removed):
        judgement.reason[removed] = "the decisions remove it"
        judgement.predicted[removed] = logits_of(trainer, network, dataset.train.take(removed).x).argmax(axis=1)
    return judgement


def write_suspects(path: Path, dataset: Dataset, judgement: Judgement) -> None:
    rows = (
        {
            "path": dataset.train.paths[i],
            "label": dataset.classes[dataset.train.y[i]],
            "suspect": int(judgement.suspect[i]),
            "score": round(float(judgement.score[i]), 5),
            "reason": judgement.reason[i],
            "predicted": dataset.classes[judgement.predicted[i]],
            "row": None if dataset.source_rows is None else int(dataset.source_rows[i]),
        }
        for i in judgement.ranking()
    )
    write_table(path, SUSPECT_COLUMNS + ("row",) * (dataset.source_rows is not None), rows)
