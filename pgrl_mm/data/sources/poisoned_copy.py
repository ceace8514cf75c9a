"""The layout that `poison` writes, and reading back what it knows."""

from dataclasses import dataclass

from ...files import read_json
from ...text import read_table
from ..listing import Entry, Listing
from .layouts import class_folders
from .parts import Part

RECORD, MANIFEST, TRIGGERED = "poison.json", "poison.csv", "triggered"
MANIFEST_COLUMNS = ("path", "label", "role", "true_label", "source")


@dataclass(frozen=True)
class TriggeredSet:
    attack: str
    target: str | None  # as recorded: not always a class
    entries: list[Entry]  # with their true labels


def is_poisoned_copy(source: Listing) -> bool:
    return source.root is not None and source.is_folder and (source.root / RECORD).is_file()


def triggered_sets(source: Listing) -> list[TriggeredSet]:
    if source.root is None or not is_poisoned_copy(source):
        return []
    sets = []
    for attack in read_json(source.root / RECORD)["attacks"]:
        folder = source.root / TRIGGERED / attack["name"]
        rows = class_folders(Part(source.root, folder, folder), source.notes)
        entries = [Entry(row.path, row.label, row.content) for row in rows if row.label is not None]
        sets.append(TriggeredSet(attack["name"], attack["target"], entries))
    return sets


def poisoned_paths(source: Listing) -> set[str] | None:
    if source.root is None or not is_poisoned_copy(source):
        return None
    return {row["path"] for _, row in read_table(source.root / MANIFEST, ("path", "role")) if row["role"] == "poison"}
