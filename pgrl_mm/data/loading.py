"""Turning entries into samples, and keeping account of what was skipped or changed."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from ..errors import PgrlError, UnreadableError, suggest
from ..modalities.audio.format import AudioFormat
from ..modalities.formats import ABOVE_THE_BAND, Format
from ..modalities.lookup import FORMATS
from ..plurals import counted
from ..settings import Settings
from .class_folders import escaped
from .decoding import decode
from .format_cues import equalized
from .listing import Entry
from .samples import Samples

_FORMAT_SAMPLE = 256
_NOTABLE_BLANK_SHARE = 0.2


def infer_format(modality: str, entries: Sequence[Entry], settings: Settings) -> Format:
    rows = np.unique(np.linspace(0, len(entries) - 1, _FORMAT_SAMPLE).astype(int))
    try:
        form = FORMATS[modality].infer([entries[row].content for row in rows], settings)
    except UnreadableError as error:
        raise PgrlError(
            f"None of the {len(rows):,} {modality} samples that were tried can be read. "
            f"The first is {entries[0].path!r}: {error}."
        ) from None
    form = form.calibrated([entry.content for entry in entries]) if len(rows) < len(entries) else form
    return equalized(form, entries) if settings.equalize_formats else form


def class_names(labels: Iterable[str]) -> list[str]:
    """Sorted, with numbers in numeric order, so that the labels 0 to 11 keep their positions."""
    names = sorted(set(labels))
    return sorted(names, key=int) if all(re.fullmatch(r"-?[0-9]{1,18}", name) for name in names) else names


@dataclass
class Loader:
    form: Format
    max_unreadable: float = Settings.model_fields["max_unreadable"].default
    skipped: list[dict[str, str]] = field(default_factory=list)
    changes: Counter[str] = field(default_factory=Counter)
    cuts: Counter[str] = field(default_factory=Counter)

    def decode(self, entries: Sequence[Entry], split: str) -> tuple[np.ndarray, list[Entry]]:
        x, tally = decode(self.form, [entry.content for entry in entries])
        skipped = [{"split": split, "path": entries[i].path, "cause": why} for i, why in tally.skipped.items()]
        # One bad file never stops a set that has others, however small the set.
        if skipped and (not len(x) or len(skipped) > max(1, self.max_unreadable * len(entries))):
            examples = "; ".join(f"{row['path']!r}: {row['cause']}" for row in skipped[:3])
            cure = "Mend them, or raise max_unreadable." if len(x) else "Mend or convert them."
            raise PgrlError(
                f"{len(skipped):,} of {len(entries):,} {split} samples cannot be read, more than the allowed "
                f"{self.max_unreadable:.0%} ({examples}). {cure}"
            )
        self.skipped += skipped
        self.changes.update(tally.changes)
        self.cuts.update(tally.cuts)
        return x, [entry for i, entry in enumerate(entries) if i not in tally.skipped]

    def load(self, entries: Sequence[Entry], split: str, classes: Sequence[str]) -> Samples:
        return labelled(*self.decode(entries, split), split, classes)

    def notes(self) -> list[str]:
        notes = []
        if self.changes:
            counts = ", ".join(f"{count:,} {change}" for change, count in self.changes.most_common())
            notes.append(f"Read as {self.form.describe()}: {counts}.")
        for trait, done in self.form.lowerings().items():
            notes.append(f"The training files' {trait} goes with their class. So that it tells nothing, {done}.")
        if (count := self.changes[ABOVE_THE_BAND]) and isinstance(self.form, AudioFormat):
            notes.append(
                f"Resampling removed all sound above {self.form.sample_rate / 2:,g} Hz, and "
                f"{counted(count, 'clip')} had much of it. If the classes differ up there, no number of epochs will "
                "help: train with the files' own rate, as --set sample_rate=HERTZ, and with --backbone tc-resnet, "
                "since Whisper hears only up to 8 kHz."
            )
        if self.cuts["seconds"]:
            notes.append(self._describe_cuts())
        if self.skipped:
            first = self.skipped[0]
            notes.append(f"Skipped {len(self.skipped):,} unreadable, such as {first['path']!r}: {first['cause']}.")
        return notes

    def _describe_cuts(self) -> str:
        assert isinstance(self.form, AudioFormat)
        count, seconds, lost = self.changes["cut"], self.cuts["seconds"], self.cuts["lost_seconds"]
        return (
            f"Cutting {count:,} clips to their {'first' if self.form.keep == 'start' else 'loudest'} "
            f"{self.form.seconds:.3g} s lost {round(lost, 2):,g} s of {round(seconds, 2):,g} s ({lost / seconds:.0%}), "
            f"and {self.cuts['lost_energy'] / count:.0%} of their energy on average. "
            "To keep more, train with a larger clip_seconds."
        )


def blank_note(form: Format, blank: int, total: int) -> list[str]:
    """A warning, if so many samples are blank that the files are probably not what their owner thinks."""
    if not blank or blank < _NOTABLE_BLANK_SHARE * total:
        return []
    return [f"{blank / total:.0%} of the samples are {form.blank} once decoded. Check what the files hold."]


def matched(entries: Sequence[Entry], classes: Iterable[str]) -> list[Entry]:
    """Entries under the training set's spelling of their class: `00007` for `7`, and `a/b` for a folder `a%2Fb`."""
    known = set(classes)
    by_spelling = defaultdict(list)
    for name in known:
        by_spelling[_spelling(name)].append(name)
    strangers = {entry.label for entry in entries} - known
    renamed = {label: names[0] for label in strangers if len(names := by_spelling[_spelling(label)]) == 1}
    return [entry._replace(label=renamed[entry.label]) if entry.label in renamed else entry for entry in entries]


def _spelling(label: str) -> str:
    return label.lstrip("0") if label.isdigit() else escaped(label)


def labelled(x: np.ndarray, entries: Sequence[Entry], split: str, classes: Sequence[str]) -> Samples:
    """Number the labels by name, never by a folder's position."""
    entries = matched(entries, classes)
    numbers = {name: k for k, name in enumerate(classes)}
    for entry in entries:
        if entry.label not in numbers:
            raise PgrlError(
                f"The {split} set has the class {entry.label!r} ({entry.path!r}), which the training set lacks. "
                f"{suggest(entry.label, classes)}"
            )
    y = np.array([numbers[entry.label] for entry in entries], np.int64)
    return Samples(x, y, [entry.path for entry in entries])
