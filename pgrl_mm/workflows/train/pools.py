"""From a data set to the pool that a defence sees."""

from dataclasses import replace

import numpy as np

from ...data.dataset import Dataset
from ...modalities.base import Modality
from ...networks.pretrained import Pretrained, modality_of
from ...training.pool import Answered, Pool


def pool_of(dataset: Dataset, modality: Modality) -> Pool:
    rows = np.flatnonzero(dataset.judged)
    pool = Pool.build(modality, len(dataset.classes), dataset.train, rows, dataset.trusted)
    accused = (np.flatnonzero(np.isin(rows, some)) for some in (dataset.false_labels, dataset.planted))
    answers = Answered(pool.everything[len(pool.y) - dataset.vouched :], *accused)
    subjects, copies = (_in_pool_order(numbers, dataset, rows) for numbers in (dataset.subjects, dataset.copies))
    return replace(pool, answers=answers, subjects=subjects, copies=copies)


def with_reference(pool: Pool, reference: Pretrained, dataset: Dataset) -> Pool:
    modality = modality_of(reference, dataset.form)
    same = modality.input_shape == pool.modality.input_shape
    own = pool if same else replace(pool_of(dataset, modality), is_verified=pool.is_verified)
    return replace(pool, reference=(reference, own))


def without_accused(dataset: Dataset) -> Dataset:
    """For a defence that cannot repair the samples that a person has accused."""
    removed = np.unique(np.r_[dataset.removed, dataset.false_labels, dataset.planted]).astype(int)
    return replace(dataset, removed=removed, false_labels=removed[:0], planted=removed[:0])


def _in_pool_order(numbers: np.ndarray | None, dataset: Dataset, rows: np.ndarray) -> np.ndarray | None:
    """A trusted sample has its training twin's number, or one of its own."""
    if numbers is None:
        return None
    trusted, twins = np.flatnonzero(dataset.verified_labels >= 0), numbers.max() + 1 + np.arange(len(dataset.trusted))
    twins[dataset.train.take(trusted).find_in(dataset.trusted)] = numbers[trusted]
    return np.r_[numbers[rows], twins]
