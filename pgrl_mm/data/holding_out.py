"""Holding a test set out of data that has none.

Each sample's side follows from the seed and its own name, or its group's, so it stays as other files are added.
"""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..errors import PgrlError, name_some
from ..seeds import derive_rng, derive_seed
from ..settings import FIRST_READER, NO_GROUPS, Settings
from . import splits
from .copies import Copies
from .listing import Entry, Listing
from .subjects import Subjects, unused_column_notes

_FEWEST_FOLDS = 3
_ENOUGH_GROUPS, _SHARE_OF_FEW_GROUPS = 50, 0.2
_SLACK = 0.09  # of all samples, by which a draw of groups may exceed its share
_LAST_NUMBER = re.compile(r"(.*?)(\d{1,18})(\D*)", re.DOTALL)


class HeldOut(NamedTuple):
    rows: set[int]
    fold: int | None = None  # if they are one of the publisher's
    notes: Sequence[str] = ()


def hold_out(
    listing: Listing, subjects: Subjects | None, settings: Settings, read: tuple[list[Entry], Copies] | None = None
) -> HeldOut:
    """Choose the rows of the training split to test on.

    `read` holds the entries that have been decoded, and their copies. The rows are then those of that list.
    """
    train, copies = read or (listing.split("train"), None)
    if not copies and (fold := _last_fold(train, listing.folds, subjects)) is not None:
        return fold
    if settings.reader_version == FIRST_READER:
        labels = [entry.label for entry in train]
        return HeldOut(set(splits.held_out(labels, settings.test_share, derive_rng(settings.seed, "test"))))
    if listing.is_folder and listing.root and (wrappers := listing.root.relative_to(listing.name).parts):
        # They come into the paths once a second folder lies beside them.
        train = [entry._replace(path="/".join((*wrappers, entry.path))) for entry in train]

    if copies and _leave_too_few(copies, listing, settings):
        settings = settings.model_copy(update={"test_share": _SHARE_OF_FEW_GROUPS})

    def draw(owners: Sequence[str | None]) -> HeldOut:
        names = [owner or _own_name(entry) for owner, entry in zip(owners, train, strict=True)]
        if copies:
            names = _first_names(names, copies.groups([owner or row for row, owner in enumerate(owners)]))
        grouped = (copies or any(owners)) and not settings.reader_version
        return _draw(train, names, settings, len(listing.split("train")) * settings.test_share if grouped else None)

    if subjects is None:
        drawn = draw([None] * len(train))
        advice = [] if settings.group_column == NO_GROUPS else unused_column_notes(train)
        return drawn._replace(notes=[*drawn.notes, *advice])
    owners = [subjects.of(entry) for entry in train]
    if (drawn := draw(owners)).rows:
        count, total = (len({owners[row] or row for row in rows}) for rows in (drawn.rows, range(len(train))))
        apart = f"No {subjects.title} is on both sides: the test set has {count:,} of {total:,}."
        return drawn._replace(notes=[apart, *drawn.notes])
    obstacle = f"No {subjects.title} can be held out, since some class would be left without a training sample."
    if settings.group_column:
        raise PgrlError(f"{obstacle} Add data of others, pass --test, or --set group_column={NO_GROUPS}.")
    drawn = draw([None] * len(train))
    return drawn._replace(notes=[f"{obstacle} So they lie on both sides, which flatters the accuracy.", *drawn.notes])


def _leave_too_few(copies: Copies, listing: Listing, settings: Settings) -> bool:
    """Whether the default share is a small test because most samples are copies. A thinned set has none to spare."""
    groups, samples = len(set(copies.groups())), len(listing.split("train"))
    as_usual = settings.test_share == Settings().test_share and not settings.limit and settings.imbalance == 1
    return as_usual and groups <= samples / 2 and groups * settings.test_share < _ENOUGH_GROUPS


def _first_names(names: list[str], groups: np.ndarray) -> list[str]:
    """A group goes by the first of its members' names."""
    first = dict(sorted(zip(groups, names, strict=True), reverse=True))
    return [first[group] for group in groups]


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
    return HeldOut(rows, last)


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


def _draw(train: list[Entry], names: list[str], settings: Settings, wanted: float | None) -> HeldOut:
    """Samples of one name stay together, and every class keeps a training sample.

    Groups differ in size, so chance alone may miss the share by far. `wanted` is then the count to stay near.
    """
    labels_of: dict[str, set[str]] = defaultdict(set)
    for name, entry in zip(names, train, strict=True):
        labels_of[name].add(entry.label)
    lots, sizes = {name: _lot(name, settings) for name in labels_of}, Counter(names)
    in_training = Counter(label for labels in labels_of.values() for label in labels)
    fewest, most = (2 * wanted / 3, wanted * min(2, 1 + _SLACK / settings.test_share)) if wanted else (0, math.inf)
    held: set[str] = set()
    tested: set[str] = set()
    count = 0

    def hold(name: str) -> None:
        nonlocal count
        if all(in_training[label] > 1 for label in labels_of[name]):
            held.add(name)
            tested.update(labels_of[name])
            in_training.subtract(labels_of[name])
            count += sizes[name]

    order, notes = sorted(lots, key=lots.__getitem__), []
    for name in order:
        if (lots[name] < settings.test_share or count < fewest) and count + sizes[name] <= most:
            hold(name)
    for name in order if wanted else ():
        if not labels_of[name] <= tested and count + sizes[name] <= most:
            hold(name)
    if len(tested) < max(2, len(in_training) / 2):
        drawn = len(held)
        for name in sorted(order, key=lambda name: max(sizes[name], most / len(in_training))):
            if not labels_of[name] <= tested:
                hold(name)
        if len(held) > drawn:
            notes.append("Some were chosen so that the classes are tested, and may return to training as data grows.")
    if held and (untested := sorted(set(in_training) - tested)):
        notes.append(f"None of them is of {name_some(untested)}. To test those, raise test_share or pass --test.")
    return HeldOut({row for row, name in enumerate(names) if name in held}, notes=notes)
