"""What a source holds, before anything is decoded."""

import os
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from ..errors import PgrlError, name_some
from ..modalities.audio.format import FILM_EXTENSIONS
from ..modalities.formats import Content, Recording, Span, file_of
from ..modalities.lookup import FORMATS, MODALITY_BY_EXTENSION


def extension_of(path: str) -> str:
    start, _, end = path.rpartition(".")
    is_plain = start[-1:].isalnum() and end.isalnum()  # as nearly all are, and this is asked of each several times
    return (f".{end}" if is_plain else os.path.splitext(path)[1]).lower()


def unknown_kinds(where: str, counts: Counter[str]) -> str:
    kinds = name_some(kind or "no extension" for kind, _ in counts.most_common())
    known = "; ".join(f"{modality}: {kind.kinds}" for modality, kind in FORMATS.items())
    films = " MP4 and WebM files count only if they hold sound alone." if FILM_EXTENSIONS & set(counts) else ""
    arrays = " Arrays are passed as one .npz file, from np.savez(FILE, x=x, y=y)." * bool(
        {".npz", ".npy"} & set(counts)
    )
    return (
        f"{where} holds no audio or image files of a known kind, only {counts.total():,} of other kinds: {kinds}. "
        f"Unpack them, or convert them to a supported format ({known}).{films}{arrays}"
    )


class Entry(NamedTuple):
    path: str  # as shown to the user: relative to the source
    label: str
    content: Content
    details: Mapping[str, str] = {}  # the other cells of its row in a table, by column; without empty ones
    row: int | None = None  # its position, in data that was passed in memory

    @property
    def file(self) -> str | None:
        return file_of(self.content)

    @property
    def modality(self) -> str | None:
        if isinstance(self.content, str):
            return MODALITY_BY_EXTENSION.get(extension_of(self.content))
        return "audio" if isinstance(self.content, Recording | Span) else "image"


@dataclass
class Listing:
    name: str
    splits: dict[str, list[Entry]]
    root: Path | None = None
    notes: list[str] = field(default_factory=list)
    layout: str = ""  # in words
    is_folder: bool = False  # then `root` is the level of it that holds the samples
    modality: str = ""
    folds: dict[str, int] = field(default_factory=dict)  # by path, where the publisher drew folds

    def split(self, *preferred: str) -> list[Entry]:
        """The first of these splits that has samples."""
        return next((self.splits[name] for name in preferred if self.splits.get(name)), [])

    def entries(self) -> list[Entry]:
        return [entry for entries in self.splits.values() for entry in entries]

    def keep_modality(self, modality: str | None) -> None:
        """Leave out the samples of any other. Without a `modality`, it is the one that nearly all samples have."""
        counts = Counter(entry.modality for entry in self.entries())
        if not (known := [kind for kind, _ in counts.most_common() if kind]) and not modality:
            raise PgrlError(unknown_kinds(self.name, Counter(extension_of(entry.path) for entry in self.entries())))
        self.modality = modality or known[0]
        others = sum(counts[kind] for kind in known if kind != self.modality)
        if not modality and counts[self.modality] < 9 * others:
            raise PgrlError(f"{self.name} holds both audio and images. Choose with --modality.")
        if others == counts.total():
            raise PgrlError(f"{self.name} holds no {modality} files.")
        if others:
            self.notes.append(f"Ignored {others:,} files in {self.name} that are not {self.modality}.")
            for entries in self.splits.values():
                entries[:] = [entry for entry in entries if entry.modality in (self.modality, None)]
