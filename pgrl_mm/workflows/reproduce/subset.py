"""The share of a data set that a protocol uses. It is the same at every seed, so that its features are reused."""

import hashlib
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...data.class_folders import ClassFolders, copy_entry, refuse_inside
from ...data.dataset import plan_dataset
from ...data.listing import Entry, extension_of
from ...data.loading import infer_format
from ...errors import PgrlError, name_some
from ...files import atomic_folder
from ...paper.table import Protocol
from ..configure import gather_settings


class Subset(NamedTuple):
    source: str
    description: str


def draw_subset(protocol: Protocol, source: str, out: Path) -> Subset:
    """Copies it to a folder under `out`, unless it is all of the source."""
    settings = gather_settings(None, {"data": source, "modality": protocol.modality})
    plan = plan_dataset(settings)
    refuse_inside(out, plan.listing)
    splits = {
        "train": _drawn(plan.train, protocol.classes, protocol.train),
        "test": _drawn(plan.test, protocol.classes, protocol.test),
    }
    if not all(splits.values()):
        raise PgrlError(f"{source} lacks the classes {name_some(protocol.classes, 10)}. Is it {protocol.data}?")
    description = _describe(protocol.data, **splits)
    if (len(splits["train"]), len(splits["test"])) == (len(plan.train), len(plan.test)):
        return Subset(source, description)

    # A benchmark knows its data by the name, and refuses to go on with another.
    listed = ascii([(entry.path, entry.label) for entries in splits.values() for entry in entries])
    folder = out / f"{protocol.data}-{hashlib.sha256(listed.encode()).hexdigest()[:8]}"
    if not folder.exists():
        form, folders = infer_format(protocol.modality, plan.train, settings), ClassFolders(e.label for e in plan.train)
        with atomic_folder(folder) as scratch:
            for split, entries in splits.items():
                for entry in entries:
                    copy_entry(entry, scratch / split, form, folders)
    return Subset(str(folder), description)


def _drawn(entries: list[Entry], classes: tuple[str, ...], count: int | None) -> list[Entry]:
    wanted = sorted((entry for entry in entries if not classes or entry.label in classes), key=lambda e: e.path)
    return [wanted[row] for row in np.sort(np.random.default_rng(0).permutation(len(wanted))[:count])]


def _describe(name: str, train: list[Entry], test: list[Entry]) -> str:
    sizes = f"{len(train):,} training and {len(test):,} test samples in {len({e.label for e in train})} classes"
    lossy = name == "cifar10" and extension_of(train[0].path) in (".jpg", ".jpeg")
    return f"This copy of {name} gave {sizes}." + " They are JPEG files, which costs about 0.1 of ACC." * lossy
