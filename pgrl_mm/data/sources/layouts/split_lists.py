"""Lists such as `meta/train.txt` and `meta/test.txt`, which divide what folders or a table have labelled."""

from collections import defaultdict
from contextlib import suppress
from dataclasses import replace

from ....errors import PgrlError, name_some
from ...listing import Entry, Source
from ...vocabulary import split_named, words
from ..hints import Hints
from ..manifest import Listing, read_listing
from ..speech_commands import LISTS
from .nearby import Nearby


def split_by_lists(source: Source, tables: Nearby, used: list[Listing], hints: Hints) -> list[str]:
    """Divides the source if the lists leave no doubt, and gives the names of those that did."""
    if list(source.splits) != ["train"] or tables.finder is None or any(t.split or t.divided for t in used):
        return []
    entries, names = source.splits["train"], []
    files, listed = {entry.file for entry in entries}, defaultdict[str, set[str]](set)
    unread = [path for path in tables.splits if path not in {listing.path for listing in used}]
    others = [path.name for path in unread if {"split", "splits"} & set(words(path.stem))]
    for path in unread:
        split = tables.splits[path] or split_named(path.stem)
        if path.name not in LISTS.values():
            with suppress(PgrlError):
                listing = read_listing(path, tables.finder, replace(hints, needs_labels=False), split, found=True)
                rows = [row for row in listing.rows if row.file in files]
                for row in rows if split else ():
                    listed[row.file].add(row.split)
                names += [path.name] if rows and split else []
                others += [path.name] if rows and listing.divided and not split else []
    named = {split for splits in listed.values() for split in splits}
    splits: dict[str, list[Entry]] = defaultdict(list)
    for entry in entries:
        for split in listed.get(str(entry.file), () if "train" in named else ("train",)):
            splits[split].append(entry)
    classes = {entry.label for own in splits.values() for entry in own}
    lacks_a_class = classes != {entry.label for entry in splits.get("train", ())}
    if len(splits) < 2 or lacks_a_class or any(len(own) > 1 for own in listed.values()):
        unclear = [] if named == {"train"} and len(listed) == len(files) else names
        if unclear := unclear + others:
            source.notes.append(
                f"Ignored the splits in {name_some(dict.fromkeys(unclear))}: they are taken only from lists "
                "such as train.txt and test.txt that share no file and leave each class a training sample."
            )
        return []
    source.splits = dict(splits)
    source.layout += f", split by {name_some(names)}"
    if unlisted := len(entries) - len(source.entries()):
        source.notes.append(f"Ignored {unlisted:,} files in {source.name} that no split lists.")
    return names
