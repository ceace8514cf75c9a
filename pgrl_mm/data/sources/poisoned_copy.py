"""The layout that `poison` writes, and reading back what it knows."""

from typing import NamedTuple

from ...files import read_json
from ...text import read_table
from ..listing import Entry, Listing
from .layouts import class_folders
from .parts import Part

RECORD, MANIFEST, TRIGGERED = "poison.json", "poison.csv", "triggered"
MANIFEST_COLUMNS = ("path", "label", "role", "true_label", "source")


class TriggeredSet(NamedTuple):
    attack: str
    target: str | None  # as recorded: not always a class
    entries: list[Entry]  # with their true labels


def is_poisoned_copy(listing: Listing) -> bool:
    return listing.root is not None and listing.is_folder and (listing.root / RECORD).is_file()


def triggered_sets(listing: Listing) -> list[TriggeredSet]:
    if listing.root is None or not is_poisoned_copy(listing):
        return []
    sets = []
    for attack in read_json(listing.root / RECORD)["attacks"]:
        folder = listing.root / TRIGGERED / attack["name"]
        rows = class_folders(Part(listing.root, folder, folder), listing.notes)
        entries = [Entry(row.path, row.label, row.content) for row in rows if row.label is not None]
        sets.append(TriggeredSet(attack["name"], attack["target"], entries))
    return sets


def poisoned_paths(listing: Listing) -> set[str] | None:
    if listing.root is None or not is_poisoned_copy(listing):
        return None
    return {row["path"] for _, row in read_table(listing.root / MANIFEST, ("path", "role")) if row["role"] == "poison"}
