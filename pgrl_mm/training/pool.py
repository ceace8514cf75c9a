"""All that a defence may see of the data: no poison mask, no attack and no test set."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..data.samples import Samples
from ..data.storage import chunks_of, collect
from ..modalities.base import Modality, View
from ..networks.frozen import FixedView, Input, PreparedSamples
from ..networks.pretrained import Pretrained

_NO_ROWS = np.arange(0)


class Answered(NamedTuple):
    """Rows on which a person has answered."""

    vouched: np.ndarray = _NO_ROWS
    false_labels: np.ndarray = _NO_ROWS
    planted: np.ndarray = _NO_ROWS


@dataclass(frozen=True)
class Pool:
    """Prepared samples: the untrusted ones first, then the trusted ones."""

    modality: Modality
    x: np.ndarray
    y: np.ndarray
    untrusted_count: int
    classes: int
    # A published network that has learned nothing from this data, and the same samples as it takes them.
    reference: tuple[Pretrained, "Pool"] | None = None
    subjects: np.ndarray | None = None  # samples with the same number are never used to judge each other
    copies: np.ndarray | None = None  # samples with the same number are near copies
    answers: Answered = field(default_factory=Answered)
    is_verified: bool = True  # a person checked the trusted samples, and they were not just drawn at random
    sources: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None  # training samples, their rows, trusted samples

    @classmethod
    def build(cls, modality: Modality, classes: int, train: Samples, rows: np.ndarray, trusted: Samples) -> "Pool":
        stored = chain(
            (train.x[chunk] for chunk in chunks_of(train.x, rows)),
            (trusted.x[chunk] for chunk in chunks_of(trusted.x)),
        )
        example = modality.prepare(train.x[:1])
        y = np.concatenate([train.y[rows], trusted.y])
        x = collect(map(modality.prepare, stored), (len(y), *example.shape[1:]), example.dtype)
        return cls(modality, x, y, len(rows), classes, sources=(train.x, rows, trusted.x))

    def stored(self, rows: np.ndarray) -> np.ndarray:
        """These samples as they were before they were prepared."""
        assert self.sources
        (train, places, trusted), untrusted = self.sources, rows < self.untrusted_count
        found = np.empty((len(rows), *train.shape[1:]), train.dtype)
        found[untrusted], found[~untrusted] = train[places[rows[untrusted]]], trusted[rows[~untrusted] - len(places)]
        return found

    def with_more(self, samples: Samples) -> "Pool":
        """For training alone: the new samples come last."""
        parts = chain((self.x[chunk] for chunk in chunks_of(self.x)), [self.modality.prepare(samples.x)])
        y = np.concatenate([self.y, samples.y])
        return replace(self, x=collect(parts, (len(y), *self.x.shape[1:]), self.x.dtype), y=y)

    def mask(self, rows: np.ndarray) -> np.ndarray:
        return np.isin(self.everything, rows)

    @cached_property
    def prepared(self) -> PreparedSamples:
        return PreparedSamples(self.modality, self.x)

    @property
    def everything(self) -> np.ndarray:
        return np.arange(len(self.y))

    @property
    def untrusted(self) -> np.ndarray:
        return np.arange(self.untrusted_count)

    @property
    def trusted(self) -> np.ndarray:
        return np.arange(self.untrusted_count, len(self.y))


class Batch:
    def __init__(self, pool: Pool, rows: np.ndarray, device: torch.device, in_bfloat16: bool = False) -> None:
        self.rows, self._pool, self._device, self._in_bfloat16 = rows, pool, device, in_bfloat16
        self.y = self.pick(pool.y)

    @cached_property
    def prepared(self) -> Tensor:
        return torch.from_numpy(self._pool.x[self.rows]).to(self._device)

    def __len__(self) -> int:
        return len(self.rows)

    def view(self, kind: View = "weak") -> Tensor:
        return self._pool.modality.view(self.prepared, kind)

    def input(self, kind: View = "weak") -> Input:
        """A view that only a network will see, so that what is stored of its frozen layers may stand in for it."""
        if kind == "plain":
            return self._fixed(0 * self.rows, lambda: self.view(kind))
        view, variants = self._pool.modality.view_and_variants(self.prepared, kind)
        return view if variants is None else self._fixed(variants, lambda: view)

    def _fixed(self, variants: np.ndarray, tensor: Callable[[], Tensor]) -> FixedView:
        return FixedView(self._pool.prepared, self.rows, variants, self._device, self._in_bfloat16, tensor)

    def pick(self, per_sample: np.ndarray) -> Tensor:
        """This batch's entries of an array that has one per sample."""
        values = torch.from_numpy(per_sample[self.rows])
        return (values.float() if values.is_floating_point() else values).to(self._device)
