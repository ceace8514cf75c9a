"""Samples and groups as plain data, with their pictures and sounds, so that a page needs no data set."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..data.dataset import Dataset
from ..data.decisions import fingerprint
from ..data.listing import Entry
from ..data.origins import shared_origins
from ..data.samples import Samples
from .groups import group_record
from .previews import compact_preview, signal_preview

if TYPE_CHECKING:
    from ..defenses.base import Exhibit

Card = dict[str, Any]
MEGABYTE = 10**6
_COMPARED = 4  # typical members, and ordinary samples


@dataclass
class Room:
    """What a part of the page may still spend on pictures and sounds. Further samples go by name."""

    characters: int
    previews: float = math.inf

    @property
    def is_left(self) -> bool:
        return self.characters > 0 and self.previews > 0

    def spend(self, media: dict[str, str]) -> dict[str, str]:
        self.characters -= sum(map(len, media.values()))
        self.previews -= 1
        return media


@dataclass
class Cards:
    dataset: Dataset
    entries: Sequence[Entry]  # of the training samples

    def source(self) -> str | None:
        """The address of the folder in which every training sample's path leads to its file, if there is one."""
        pairs = ((entry.content, entry.path) for entry in self.entries)
        folders = {file[: -len(path)] if isinstance(file, str) and file.endswith(path) else "" for file, path in pairs}
        folder = folders.pop()
        return Path(folder).absolute().as_uri() if folder.endswith("/") and not folders else None

    def named(self, samples: Samples, row: int) -> Card:
        return {"path": samples.paths[row], "label": self.dataset.classes[samples.y[row]]}

    def shown(self, samples: Samples, row: int, room: Room) -> Card:
        media = room.spend(compact_preview(samples.x[row], self.dataset.form)) if room.is_left else {}
        return self.named(samples, row) | media

    def training(self, row: int, room: Room) -> Card:
        """With the `id` by which an answer names it."""
        return self.shown(self.dataset.train, row, room) | {"id": fingerprint(self.entries[row].content)}

    def group(self, group: "Exhibit", rows: np.ndarray, to_compare: Room, for_members: Room) -> Card:
        """`rows` gives the training row of each number that the group uses."""
        classes, members = self.dataset.classes, rows[group.members]
        lacking = np.zeros(len(members), bool) if group.signal is None or group.repeating is None else ~group.repeating
        return group_record(group, classes) | {
            "origins": shared_origins(self.entries, members),
            "signal": None
            if group.signal is None
            else to_compare.spend(signal_preview(group.signal, self.dataset.form)),
            **self._comparison(group, group.members[~lacking], rows, to_compare),
            "members": [
                self.training(members[i], for_members)
                | {"likely": classes[group.taken_for[i]]}
                | ({"lacks_signal": True} if lacking[i] else {})
                for i in np.argsort(lacking, kind="stable")
            ],
        }

    def _comparison(self, group: "Exhibit", bearers: np.ndarray, rows: np.ndarray, room: Room) -> dict[str, list[Card]]:
        """Typical members bear the group's signal. They and ordinary samples each get one, whatever the room."""
        train, form = self.dataset.train, self.dataset.form
        typical = rows[bearers[np.argsort(~np.isin(bearers, group.typical), kind="stable")][:_COMPARED]]
        cards: dict[str, list[Card]] = {"typical": [], "ordinary": []}
        for i, pair in enumerate(zip_longest(typical, rows[group.ordinary[:_COMPARED]])):
            if i and not room.is_left:
                break
            for kind, row in zip(cards, pair, strict=True):
                if row is not None:
                    cards[kind].append(self.named(train, row) | room.spend(compact_preview(train.x[row], form)))
        return cards
