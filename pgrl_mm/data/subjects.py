"""Whose each sample is: a patient's or a speaker's. A model that has met them does better on their other samples."""

import re
import shlex
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ..errors import PgrlError, suggest
from ..modalities.formats import Span
from ..settings import FIRST_READER, NO_GROUPS, Settings
from ..text import column_key
from .listing import Entry, Listing
from .vocabulary import words

_NUMBERING = "(id|ids|uid|uuid|no|nr|num|number|code|name|key|idx|index|hash|identifier|barcode|ref|tag)?"
# A column with such a name is used. The first names are the wider groups.
_SUBJECTS = (
    "patient|subject|subj|participant|person|individual|speaker|spk|talker|actor|singer|writer|donor|client|user",
    "group|lesion",
)
# These are used where the publisher has drawn no folds, which would keep them together already.
_OCCASIONS = (
    "pat|pt|fs|case|study|session|visit|exam|series|scan|slide|specimen|recording|record|rec|video|track|"
    "src|srcfile|sourcefile|author|artist|recordist|uploader"
)
# These are only mentioned: the name is unclear, or new data may well come from the same ones.
_PERHAPS = "p|s|animal|source|site|hospital|device|machine|camera|location"
_NO_ONE = ("", "-", "?", "na", "n/a", "nan", "none", "null", "unknown")
_FEWEST_UNASKED = 5  # of fewer, even one would be too much to hold out
_key = lru_cache(maxsize=4096)(column_key)


@dataclass(frozen=True)
class Subjects:
    column: str = ""  # without one, only the parts of a recording belong together

    @property
    def title(self) -> str:
        return f"value of {self.column!r}" if self.column else "recording"

    def of(self, entry: Entry) -> str | None:
        """Spellings that may mean the same subject are merged, which errs on the safe side."""
        value = next((cell for name, cell in entry.details.items() if _key(name) == _key(self.column)), "").casefold()
        if value not in _NO_ONE:
            return re.sub(r"^0*(\d+)([.,]0+)?$", r"\1", value)
        return entry.path.removesuffix(entry.content.fragment) if isinstance(entry.content, Span) else None

    def numbers(self, entries: Sequence[Entry]) -> np.ndarray:
        """From 0 up. A sample without a subject is one by itself.

        So is each of a class that has a single subject, since leaving that one out would leave nothing to judge by.
        """
        subjects, known = list(map(self.of, entries)), dict[str | int, int]()
        per_class = Counter(label for label, _ in {(e.label, s) for e, s in zip(entries, subjects, strict=True)})
        keys = (subjects[i] if per_class[entry.label] > 1 else None for i, entry in enumerate(entries))
        return np.array([known.setdefault(key or i, len(known)) for i, key in enumerate(keys)])

    def recur_in(self, entries: Sequence[Entry], fewest: int = 2) -> bool:
        counts = Counter(filter(None, map(self.of, entries)))
        return fewest <= len(counts) < counts.total()

    def are_the_classes(self, entries: Sequence[Entry]) -> bool:
        """As where the task is to tell speakers apart."""
        pairs = {(entry.label, self.of(entry)) for entry in entries}
        return len(pairs) == len({label for label, _ in pairs})


def find_subjects(listing: Listing, settings: Settings) -> Subjects | None:
    """Return the column that was asked for, or else one whose name and values say that it groups the samples."""
    train, asked = listing.split("train"), settings.group_column
    if asked == NO_GROUPS or settings.reader_version == FIRST_READER:
        return None
    columns = _columns(train)
    if asked:
        if found := [name for name in columns if _key(name) == _key(asked)]:
            return Subjects(found[0])
        cure = suggest(asked, columns) if columns else "Add a table of file names with that column, or leave it unset."
        raise PgrlError(f"group_column is {asked!r}, but no table gives the training samples such a value. {cure}")
    occasions = [] if listing.folds or settings.reader_version else [_OCCASIONS]
    named = _candidates(columns, _SUBJECTS) + _candidates(columns, occasions)
    return next((s for s in named if s.recur_in(train, _FEWEST_UNASKED) and not s.are_the_classes(train)), None)


def unused_column_notes(train: Sequence[Entry]) -> list[str]:
    """For a split that was drawn without regard to subjects."""
    columns = _columns(train)
    other_ids = (Subjects(name) for name in columns if words(name)[-1:] == ("id",))
    for found in (
        *_candidates(columns, (*_SUBJECTS, _OCCASIONS, _PERHAPS)),
        *(s for s in other_ids if not s.are_the_classes(train)),
    ):
        if found.recur_in(train, 2 if found.column else 1):
            cure = f" To keep them together, --set group_column={shlex.quote(found.column)}."
            return [
                f"Samples with the same {found.title} may lie on both sides of that split, so the accuracy on new ones "
                f"may be much lower.{cure if found.column and not found.are_the_classes(train) else ''}"
            ]
    return []


def _candidates(columns: list[str], patterns: Sequence[str]) -> list[Subjects]:
    return [*(Subjects(name) for pattern in patterns for name in columns if _is_called(name, pattern)), Subjects()]


def overlap_notes(subjects: Subjects, train: Sequence[Entry], test: Sequence[Entry]) -> list[str]:
    """For a test set that the user or the publisher drew."""
    known = set(map(subjects.of, train)) - {None}
    shared = sum(subjects.of(entry) in known for entry in test)
    if not shared:
        return []
    return [
        f"{shared:,} of {len(test):,} test samples share their {subjects.title} with training samples, "
        "so the accuracy on new ones may be much lower."
    ]


def _columns(entries: Sequence[Entry]) -> list[str]:
    return list(dict.fromkeys(name for entry in entries for name in entry.details))


def _is_called(name: str, pattern: str) -> bool:
    """Such as `speaker`, `PatientID`, `subject #` or `id_patient`."""
    return re.fullmatch(f"(id|anon|anonymous)?({pattern})s?{_NUMBERING}", "".join(words(name))) is not None
