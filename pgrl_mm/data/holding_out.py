"""Holding a test set out of data that has none.

Each sample's side follows from the seed and its own name, or its subject's, so it stays as other files are added.
"""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from ..errors import PgrlError, name_some
from ..seeds import derive_rng, derive_seed
from ..settings import FIRST_READER, NO_GROUPS, Settings
from . import splits
from .listing import Entry, Source
from .subjects import Subjects, unused_column_notes

_FEWEST_FOLDS = 3
_FEW_SUBJECTS = 10
_LAST_NUMBER = re.compile(r"(.*?)(\d{1,18})(\D*)", re.DOTALL)


class HeldOut(NamedTuple):
    rows: set[int]
    origin: str = ""  # a clause that says which these are
    notes: Sequence[str] = ()


def hold_out(source: Source, subjects: Subjects | None, settings: Settings) -> HeldOut:
    train = source.split("train")
    if (fold := _last_fold(train, source.folds, subjects)) is not None:
        return fold
    if settings.reader_version == FIRST_READER:
        labels = [entry.label for entry in train]
        return HeldOut(set(splits.held_out(labels, settings.test_share, derive_rng(settings.seed, "test"))))
    if source.is_folder and source.root and (wrappers := source.root.relative_to(source.name).parts):
        # They come into the paths once a second folder lies beside them.
        train = [entry._replace(path="/".join((*wrappers, entry.path))) for entry in train]
    if subjects is None:
        drawn = _draw(train, [_own_name(entry) for entry in train], settings)
        advice = [] if settings.group_column == NO_GROUPS else unused_column_notes(train)
        return drawn._replace(notes=[*drawn.notes, *advice])
    names = [subjects.of(entry) or _own_name(entry) for entry in train]
    drawn = _draw(train, names, settings)
    if drawn.rows:
        count = len({names[row] for row in drawn.rows})
        apart = f"No {subjects.title} is on both sides: the test set has {count:,} of {len(set(names)):,}."
        rough = " With so few, its accuracy is rough; a larger test_share steadies it." * (count < _FEW_SUBJECTS)
        return drawn._replace(notes=[apart + rough, *drawn.notes])
    obstacle = f"No {subjects.title} can be held out, since some class would be left without a training sample."
    if settings.group_column:
        raise PgrlError(f"{obstacle} Add data of others, pass --test, or --set group_column={NO_GROUPS}.")
    drawn = _draw(train, [_own_name(entry) for entry in train], settings)
    return drawn._replace(notes=[f"{obstacle} So they lie on both sides, which flatters the accuracy.", *drawn.notes])


def _last_fold(train: list[Entry], folds: Mapping[str, int], subjects: Subjects | None) -> HeldOut | None:
    """A publisher's folds are meant to keep related samples together."""
    if len(set(folds.values())) < _FEWEST_FOLDS:
        return None
    last = max(folds.values())
    rows = {i for i, entry in enumerate(train) if folds.get(entry.path) == last}
    rest = [entry for i, entry in enumerate(train) if i not in rows]
    if not rows or {entry.label for entry in rest} != {entry.label for entry in train}:
        return None
    if subjects and {subjects.of(train[row]) for row in rows} & (set(map(subjects.of, rest)) - {None}):
        return None
    return HeldOut(rows, f", those of fold {last},")


def _own_name(entry: Entry) -> str:
    """Without its class's folder and its extension, so that it may be relabelled or converted, or shards added."""
    *folders, name = re.sub(r"-of-\d+", "", entry.path).split("/")
    return "/".join([*(folder for folder in folders if folder != entry.label), re.sub(r"\.[a-zA-Z]\w{1,3}$", "", name)])


def _lot(name: str, settings: Settings) -> float:
    """Evenly from 0 to 1. Numbered names take turns, so that at a share of 0.1 exactly one of each ten is drawn."""
    turns, numbered = math.ceil(1 / settings.test_share), _LAST_NUMBER.fullmatch(name)
    before, number, after = (numbered[1], int(numbered[2]), numbered[3]) if numbered else (name, 0, "")
    start = derive_seed(settings.seed, "test", ascii(before), number // turns, ascii(after)) / 2**32
    return (start + number % turns / turns) % 1


def _draw(train: list[Entry], names: list[str], settings: Settings) -> HeldOut:
    """Samples of one name stay together, and every class keeps a training sample."""
    labels_of: dict[str, set[str]] = defaultdict(set)
    for name, entry in zip(names, train, strict=True):
        labels_of[name].add(entry.label)
    lots = {name: _lot(name, settings) for name in labels_of}
    in_training = Counter(label for labels in labels_of.values() for label in labels)
    held: set[str] = set()
    tested: set[str] = set()

    def hold(name: str) -> None:
        if all(in_training[label] > 1 for label in labels_of[name]):
            held.add(name)
            tested.update(labels_of[name])
            in_training.subtract(labels_of[name])

    order, notes = sorted(lots, key=lots.__getitem__), []
    for name in order:
        if lots[name] < settings.test_share:
            hold(name)
    if len(tested) < max(2, len(in_training) / 2):
        drawn = len(held)
        for name in order:
            if not labels_of[name] <= tested:
                hold(name)
        if len(held) > drawn:
            notes.append("Some were chosen so that the classes are tested, and may return to training as data grows.")
    if held and (untested := sorted(set(in_training) - tested)):
        notes.append(f"None of them is of {name_some(untested)}. To test those, raise test_share or pass --test.")
    return HeldOut({row for row, name in enumerate(names) if name in held}, notes=notes)
