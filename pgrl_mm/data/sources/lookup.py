"""Opening whatever the user named as data."""

import os
from pathlib import Path
from typing import Any, Protocol

from ...errors import PgrlError
from ...settings import IN_MEMORY, NO_TRUSTED, RANDOM_TRUSTED, Settings
from ..listing import Listing
from .arrays import read_npz
from .in_memory import FORMS, is_in_memory, read_in_memory
from .layouts import split_by_speaker
from .manifest import TABLE_EXTENSIONS, describe, read_manifest
from .public import PUBLIC_SETS, fetch
from .root import read_folder
from .rows import Hints, Row, TwoReadingsError, fill, without_minus_one
from .tables.columnar import COLUMNAR
from .tables.finder import Finder, folders_near


class Indexable(Protocol):
    """A pair (samples, labels), or a data set of pairs or dicts."""

    def __getitem__(self, index: Any, /) -> Any: ...


# A path, a public set's name, or data in memory.
SourceLike = str | os.PathLike[str] | Indexable


def source_name(source: SourceLike | None) -> str | None:
    """How a run records a source, so that it is found again from any working folder."""
    if source is None:
        return None
    if not isinstance(source, str | os.PathLike):
        if not hasattr(source, "__len__"):
            raise PgrlError(f"Data is {FORMS}, but got {type(source).__name__}.")
        return IN_MEMORY
    name = os.fspath(source)
    if source in (IN_MEMORY, NO_TRUSTED, RANDOM_TRUSTED) or (name in PUBLIC_SETS and not os.path.exists(name)):
        return name
    path = os.path.abspath(os.path.expanduser(name))
    if not name or not os.path.exists(path):
        raise PgrlError(
            f"{name!r} does not exist. Give a folder, a label table, an .npz file, or one of: {', '.join(PUBLIC_SETS)}."
        )
    return path


def open_source(
    given: SourceLike, settings: Settings | None = None, *, to_train_on: bool = False, needs_labels: bool = True
) -> Listing:
    """List a source, keeping the files of one modality: that of the settings, or the one that the files show.

    Only data to train on is split by speaker hash: a folder given as a test or trusted set is meant whole.
    """
    hints = Hints.model_construct(**dict(settings or ()), to_train_on=to_train_on, needs_labels=needs_labels)
    listing = Listing("the data in memory", {}, layout="arrays")
    rows = read_in_memory(given, hints) if is_in_memory(given) else _read_path(given, hints, listing)
    # Earlier releases took -1 for a class, except in Parquet and Arrow.
    keeps_minus_one = hints.reader_version and not any(kind in listing.layout for kind in COLUMNAR)
    fill(listing, rows if keeps_minus_one else without_minus_one(rows))
    listing.keep_modality(hints.modality)
    return listing


def _read_path(given: SourceLike, hints: Hints, listing: Listing) -> list[Row]:
    name = str(source_name(given))
    if name == IN_MEMORY:
        raise PgrlError(
            "This run's data was passed from memory, and a run does not keep it. Pass the data again, as data=."
        )
    path = fetch(name) if name in PUBLIC_SETS else Path(name)
    listing.name = str(path)
    if path.is_dir():
        try:
            rows = read_folder(path, hints, listing)
        except TwoReadingsError:
            if not hints.reader_version:
                raise
            # An earlier release's run came about, so that release did not ask.
            rows = read_folder(path, hints.model_copy(update={"layout": "classes"}), listing)
        return split_by_speaker(rows, listing, use_hash=hints.to_train_on)
    if path.suffix.lower() in TABLE_EXTENSIONS:
        manifest = read_manifest(path, Finder(lambda: folders_near(path), hints.modality), hints)
        listing.root, listing.layout, listing.notes = path.parent, describe([manifest], path.parent), manifest.notes
        return manifest.rows
    if path.suffix.lower() == ".npz":
        return read_npz(path, hints.modality)
    raise PgrlError(
        f"{path} is not a folder, a label table (CSV, TSV, JSON, Parquet or Arrow) or an .npz file. "
        "Unpack an archive first, and save a spreadsheet as CSV."
    )
