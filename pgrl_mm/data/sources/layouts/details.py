"""What tables say about files that something else labels, such as whose they are."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

from ....errors import PgrlError
from ...listing import Source
from ..hints import Hints
from ..manifest import Listing, read_listing
from .nearby import Nearby


def add_details(source: Source, tables: Nearby, used: list[Listing], hints: Hints) -> None:
    """`used` are the tables that gave labels. Their own cells win."""
    details: dict[str | None, dict[str, str]] = {}
    for listing in _side_tables(tables, used, hints):
        if listing.has_spans:
            source.notes.append(
                f"Whole files are read: {listing.path} gives start and end times, but not the labels. "
                "To train on its rows, --set layout=table and name its label_column."
            )
        for row in listing.rows:
            details[row.file] = row.details | details.get(row.file, {})
    for split, entries in source.splits.items() if details else ():
        source.splits[split] = [e._replace(details={**details.get(e.file, {}), **e.details}) for e in entries]


def _side_tables(tables: Nearby, used: list[Listing], hints: Hints) -> Iterator[Listing]:
    labelled = {listing.path: listing for listing in tables.listings if listing.names_labels}
    for path, split in tables.splits.items():
        if any(listing.path == path for listing in used):
            continue
        if path in labelled:
            yield labelled[path]
        elif tables.finder and path in tables.naming_files:
            with suppress(PgrlError):  # read again, since a column that was guessed to be the label is a detail too
                yield read_listing(path, tables.finder, replace(hints, needs_labels=False), split, found=True)
