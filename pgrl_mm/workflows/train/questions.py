"""review.json and two tables: what the report asks a person, and what it shows without accusing."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...data.dataset import Dataset
from ...data.decisions import fingerprint
from ...data.listing import Entry
from ...data.samples import Samples
from ...data.storage import chunks_of
from ...defenses.base import Defended, Exhibit
from ...evaluation.duplicates import sketches, twins
from ...files import write_json
from ...reporting.groups import group_record
from ...reporting.previews import compact_preview
from ...runs import folder as files
from ...text import write_table
from ...training.pool import Pool

_MEDIA_CHARACTERS = 8 * 2**20  # for the members of all groups; those beyond it are listed by name
_SHOWN = 12  # of each list


def near_duplicates(pool: Pool, dataset: Dataset) -> np.ndarray:
    """Pairs across labels or splits. The test samples are numbered after the training samples."""
    modality, train, test = pool.modality, dataset.train, dataset.test

    def sketched(x: np.ndarray, rows: np.ndarray | None = None) -> Iterator[np.ndarray]:
        return (sketches(modality, modality.prepare(x[chunk])) for chunk in chunks_of(x, rows))

    others = np.flatnonzero(~dataset.judged)
    parts = [sketches(modality, pool.x[: pool.untrusted_count]), *sketched(train.x, others), *sketched(test.x)]
    rows = np.r_[np.flatnonzero(dataset.judged), others, len(train) + np.arange(len(test))]
    return twins(np.concatenate(parts)[np.argsort(rows)], np.r_[train.y, np.full(len(test), -1)])


@dataclass
class Questions:
    dataset: Dataset
    entries: list[Entry]  # of the training samples

    def save(self, folder: Path, defended: Defended, pairs: np.ndarray) -> None:
        exhibits = [(finding.label, each) for finding in defended.findings or () for each in finding.exhibits]
        content = {
            "groups": [self._group(label, each, _MEDIA_CHARACTERS // len(exhibits)) for label, each in exhibits],
            "wrong_labels": self._wrong_labels(folder / files.WRONG_LABELS, defended),
            "duplicates": self._duplicates(folder / files.DUPLICATES, pairs),
        }
        write_json(folder / files.QUESTIONS, content)

    def _card(self, samples: Samples, row: int, with_preview: bool = True) -> dict[str, Any]:
        card = {"path": samples.paths[row], "label": self.dataset.classes[samples.y[row]]}
        return card | (compact_preview(samples.x[row], self.dataset.form) if with_preview else {})

    def _group(self, label: int, exhibit: Exhibit, room: int) -> dict[str, Any]:
        classes, members = self.dataset.classes, list[dict[str, Any]]()
        for row, likely in zip(np.flatnonzero(self.dataset.judged)[exhibit.members], exhibit.taken_for, strict=True):
            card = self._card(self.dataset.train, row, room > 0 or len(members) < _SHOWN)
            members.append(card | {"id": fingerprint(self.entries[row].content), "likely": classes[likely]})
            room -= len(card.get("picture", "") + card.get("sound", ""))
        return group_record(exhibit, classes) | {"class": classes[label], "members": members}

    def _wrong_labels(self, table: Path, defended: Defended) -> dict[str, Any] | None:
        if defended.testimony is None:
            return None
        (likely, doubt), train, classes = defended.testimony, self.dataset.train, self.dataset.classes
        rows, order = np.flatnonzero(self.dataset.judged), np.argsort(-doubt)[: (doubt > 0).sum()]
        listed = [
            self._card(train, rows[i], rank < _SHOWN) | {"likely": classes[likely[i]], "doubt": f"{doubt[i]:.3f}"}
            for rank, i in enumerate(order)
        ]
        write_table(table, ("path", "label", "likely", "doubt"), listed)
        return {"count": len(listed), "cards": listed[:_SHOWN]}

    def _duplicates(self, table: Path, pairs: np.ndarray) -> dict[str, Any]:
        train, test = self.dataset.train, self.dataset.test

        def card(number: int, shown: bool) -> dict[str, Any]:
            if number < len(train):
                return self._card(train, number, shown) | {"split": "train"}
            return self._card(test, number - len(train), shown) | {"split": "test"}

        # Those across labels come first: they are few, and a person must choose.
        pairs = pairs[np.argsort(pairs[:, 1] >= len(train), kind="stable")]
        listed = [[card(number, 2 * rank < _SHOWN) for number in pair] for rank, pair in enumerate(pairs)]
        rows = (first | {f"twin_{key}": value for key, value in second.items()} for first, second in listed)
        write_table(table, ("path", "label", "twin_path", "twin_split", "twin_label"), rows)
        return {"count": len(listed), "pairs": listed[: _SHOWN // 2]}
