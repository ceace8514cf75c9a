"""The samples and groups that a page asks about, as plain data. A sample's card gets its preview when it is shown."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..data.dataset import Dataset
from ..data.decisions import fingerprint
from ..data.listing import Entry
from ..data.origins import shared_origins
from ..data.samples import Samples
from ..modalities.formats import Format
from .groups import UNLIKELY
from .previews import compact_preview, signal_preview
from .verdict import group_record

if TYPE_CHECKING:
    from ..defenses.base import Exhibit

Card = dict[str, Any]
SampleOf = Callable[[Card], np.ndarray | None]  # a card's sample, if it is at hand
_COMPARED = 4  # typical members, and ordinary samples
_FIRST_PAGE = 12  # cards of a list
_PREVIEW_BYTES = 20 * 10**6  # of one page. Further samples go by name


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

    def training(self, row: int) -> Card:
        """With the `id` by which an answer names it."""
        return self.named(self.dataset.train, row) | {"id": fingerprint(self.entries[row].content)}

    def group(self, group: "Exhibit") -> Card:
        """Its typical members, and the first of all its members, bear its signal."""
        classes, rows = self.dataset.classes, np.flatnonzero(self.dataset.judged)
        members = rows[group.members]
        lacking = np.zeros(len(members), bool) if group.signal is None or group.repeating is None else ~group.repeating
        typical = members[~lacking][np.argsort(~np.isin(group.members[~lacking], group.typical), kind="stable")]
        return group_record(group, classes) | {
            "origins": shared_origins(self.entries, members),
            "signal": None if group.signal is None else signal_preview(group.signal, self.dataset.form),
            "typical": list(map(self.training, typical[:_COMPARED])),
            "ordinary": list(map(self.training, rows[group.ordinary[:_COMPARED]])),
            "members": [
                self.training(members[i])
                | {"likely": classes[group.taken_for[i]]}
                | ({"lacks_signal": True} if lacking[i] else {})
                for i in np.argsort(lacking, kind="stable")
            ],
        }


def cards_without_preview(questions: Mapping[str, Any]) -> list[Card]:
    """Return such cards of a review.json, those first that a person will see first."""
    groups = {False: list[list[Card]](), True: list[list[Card]]()}
    for group in questions["groups"]:
        groups[group["status"] == UNLIKELY] += [group["typical"], group["ordinary"], group["members"]]
    wrong = (questions["wrong_labels"] or {}).get("cards", [])
    twins = [card for pair in (questions["duplicates"] or {}).get("pairs", ()) for card in pair]
    lists = [*groups[False], questions["answered"], wrong, twins, *groups[True]]
    pages = slice(_FIRST_PAGE), slice(_FIRST_PAGE, None)
    return [card for page in pages for cards in lists for card in cards[page] if not card.get("picture")]


def sample_name(card: Card) -> str:
    """Return the name under which review.npz keeps the card's sample. Arrays have the same paths in each split."""
    return f"test:{card['path']}" if card.get("split") == "test" else card["path"]


def add_previews(cards: Iterable[Card], sample_of: SampleOf, form: Format, spent: int = 0) -> None:
    """Give the cards their pictures and sounds, until a page that has `spent` so many bytes is full."""
    for card in cards:
        if spent < _PREVIEW_BYTES and (sample := sample_of(card)) is not None:
            card |= (preview := compact_preview(sample, form))
            spent += sum(map(len, preview.values()))
