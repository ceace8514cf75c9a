"""Classes that lie further down: under days, machines or versions, or beside masks or plots of the same samples."""

import os
from collections import Counter, defaultdict
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path

from ....errors import PgrlError, name_some
from ...class_folders import is_marked, label_of
from ...listing import Entry, Source
from ...vocabulary import is_batch, is_container, split_named
from ..folders import subfolders
from ..masks import find_masks

_MOST = 0.8


def leave_out_masks(source: Source) -> list[str]:
    """Gives a note if there were any."""
    left_out: list[str] = []
    for split, entries in source.splits.items():
        masks = find_masks(entries)
        left_out += [entries[row].path for row in sorted(masks)]
        source.splits[split] = [entry for row, entry in enumerate(entries) if row not in masks]
    if not left_out:
        return []
    return [
        f"Ignored {len(left_out):,} masks of other pictures, such as {left_out[0]!r}. "
        "If they are samples, --set keep_masks=true."
    ]


def by_innermost_folder(entries: Sequence[Entry], parent: Path) -> list[Entry]:
    """The class is the last folder above a file that is no mere container. The first becomes the detail `folder`."""

    @lru_cache(maxsize=4096)
    def label_in(folder: str) -> str | None:
        inside = Path(folder).relative_to(parent).parts
        depth = max((k for k, name in enumerate(inside) if k and not is_container(name)), default=0)
        return label_of(parent.joinpath(*inside[: depth + 1])) if depth else None

    labels = (label_in(os.path.dirname(str(entry.file))) for entry in entries)
    return [
        entry._replace(label=label, details={"folder": entry.label}) if label else entry
        for entry, label in zip(entries, labels, strict=True)
    ]


def of_one_modality(entries: Sequence[Entry], modality: str | None) -> list[Entry]:
    """Those that will be read. Empty if that is still to be asked."""
    counts = Counter(entry.modality for entry in entries)
    modality = modality or next((kind for kind, count in counts.items() if count >= 0.9 * len(entries)), None)
    return [entry for entry in entries if modality and entry.modality == modality]


def class_folder(entry: Entry, parent: Path) -> Path:
    return parent / Path(str(entry.file)).relative_to(parent).parts[0]


def check_class_level(entries: Sequence[Entry], parent: Path, as_it_is: str | None) -> list[str]:
    """Folders that hold the same subfolders are seldom the classes. Stops, or gives a note where they well may be.

    `as_it_is` is the layout that keeps them as classes. Without one, there is no stop.
    """
    start = len(os.path.join(parent, ""))
    below = Counter((entry.label, str(entry.file)[start:].rpartition(os.sep)[0]) for entry in entries)
    chains = {(label, folder): _chain(folder) for label, folder in below}
    outer = sorted({label for label, _ in below})
    for depth in reversed(range(max(map(len, chains.values()), default=0))):
        homes, sizes = defaultdict[str, set[str]](set), Counter[str]()
        for key, chain in chains.items():
            for name in chain[depth : depth + 1]:
                homes[name].add(key[0])
                sizes[name] += below[key]
        inner = sorted(name for name in homes if len(homes[name]) >= min(2, len(outer)))
        if len(inner) < 2 or sum(sizes[name] for name in inner) < _MOST * len(entries):
            continue
        if any(map(is_marked, subfolders(parent))) or all(map(is_batch, inner)):
            continue
        hold = "hold the same subfolders," if len(outer) > 1 else "is the only class, and holds the subfolders"
        found = f"{name_some(outer, 4)} in {parent} {hold} {name_some(inner, 6)}."
        cure = "If those are the classes, --set layout=subfolders"
        if all(map(split_named, inner)):
            return [f"{found} All are trained on. To keep splits apart, put them above the classes."]
        if as_it_is is None or (len(outer) > 1 and _are_counted(inner) and not _are_counted(outer)):
            return [f"{found} The outer ones are taken for the classes. {cure}."]
        raise PgrlError(
            f"{found} {cure}; and if the outer ones are versions of the same samples, pass only one, such as "
            f"{class_folder(entries[0], parent)}. If the outer ones are the classes, --set layout={as_it_is}."
        )
    return []


def _chain(folder: str) -> list[str]:
    return [name.casefold() for name in folder.split(os.sep)[1:] if not is_container(name)]


def _are_counted(names: Sequence[str]) -> bool:
    """Such as speakers, machines and dates."""
    return all(any(map(str.isdigit, name)) for name in names)
