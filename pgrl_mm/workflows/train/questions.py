"""review.json and two tables: what the report asks a person, and what it shows without accusing."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...data.dataset import Dataset
from ...data.listing import Entry
from ...data.storage import chunks_of
from ...defenses.base import Defended
from ...evaluation.duplicates import sketches, twins
from ...files import write_json
from ...reporting.cards import Cards
from ...runs import folder as files
from ...text import write_table
from ...training.pool import Pool

_MOST_LISTED = 1000  # of each list; its table has them all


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

    def save(self, folder: Path, defended: Defended, pairs: np.ndarray) -> dict[str, Any]:
        """Write the three files, and return the content of review.json."""
        dataset, cards = self.dataset, Cards(self.dataset, self.entries)
        condemned = np.r_[dataset.removed, dataset.false_labels, dataset.planted]
        content = {
            "source": cards.source(),
            "groups": list(map(cards.group, defended.groups)),
            "wrong_labels": self._wrong_labels(cards, folder / files.WRONG_LABELS, defended),
            "duplicates": self._duplicates(cards, folder / files.DUPLICATES, pairs),
            "condemned": len(condemned),
            "answered": self._answered(cards, condemned),
        }
        write_json(folder / files.QUESTIONS, content)
        return content

    def _answered(self, cards: Cards, condemned: np.ndarray) -> list[dict[str, Any]]:
        """The samples that the run's decisions are about."""
        train, trusted = self.dataset.train, self.dataset.trusted
        vouched = set(trusted.paths[len(trusted) - self.dataset.vouched :])
        kept = [row for row, path in enumerate(train.paths) if path in vouched]
        return list(map(cards.training, [*condemned[:_MOST_LISTED], *kept[:_MOST_LISTED]]))

    def _wrong_labels(self, cards: Cards, table: Path, defended: Defended) -> dict[str, Any] | None:
        if defended.second_opinions is None:
            return None
        (likely, deficit), train, classes = defended.second_opinions, self.dataset.train, self.dataset.classes
        order = np.argsort(-deficit)[: (deficit > 0).sum()]
        rows = np.flatnonzero(self.dataset.judged)[order]
        listed = [
            cards.named(train, row) | {"likely": classes[likely[i]], "doubt": f"{deficit[i]:.3f}"}
            for row, i in zip(rows, order, strict=True)
        ]
        write_table(table, ("path", "label", "likely", "doubt"), listed)
        shown = [cards.training(row) | card for row, card in zip(rows[:_MOST_LISTED], listed, strict=False)]
        return {"count": len(listed), "cards": shown}

    def _duplicates(self, cards: Cards, table: Path, pairs: np.ndarray) -> dict[str, Any]:
        train, test = self.dataset.train, self.dataset.test

        def card(number: int, shown: bool) -> dict[str, Any]:
            if number < len(train):
                return (cards.training(number) if shown else cards.named(train, number)) | {"split": "train"}
            return cards.named(test, number - len(train)) | {"split": "test"}

        # Those across labels come first: they are few, and a person must choose.
        pairs = pairs[np.argsort(pairs[:, 1] >= len(train), kind="stable")]
        listed = [[card(number, rank < _MOST_LISTED) for number in pair] for rank, pair in enumerate(pairs)]
        rows = (first | {f"twin_{key}": value for key, value in second.items()} for first, second in listed)
        write_table(table, ("path", "label", "twin_path", "twin_split", "twin_label"), rows)
        return {"count": len(listed), "pairs": listed[:_MOST_LISTED]}
