"""`inspect`: how a data set is understood, and what is wrong with it. Nothing here imports torch."""

import hashlib
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from ..data.dataset import DataPlan, plan_dataset, settle
from ..data.decoding import Tally, decode_chunks
from ..data.listing import Entry
from ..data.loading import Loader, blank_note, class_names, infer_format
from ..errors import PgrlError, name_some
from ..reporting.terminal import Part, render, table
from ..settings import Settings
from .choices import choose_network, rival_for

_MOST_LISTED = 20
Twins = list[tuple[str, Entry]]  # samples with the same content, each with its split


@dataclass
class _Tally:
    loader: Loader
    blank: int = 0
    readable: int = 0
    by_content: dict[bytes, Twins] = field(default_factory=lambda: defaultdict(list))

    def read(self, split: str, entries: list[Entry]) -> None:
        outcome = Tally()
        chunks = decode_chunks(self.loader.form, [entry.content for entry in entries], outcome)
        digests = self.digests(x for chunk in chunks for x in chunk)
        self.add(split, self.loader.record(entries, split, outcome), digests)

    def digests(self, samples: Iterable[np.ndarray]) -> list[bytes | None]:
        """Blank samples get none, since they are alike without being copies."""
        return [None if self.loader.form.is_blank(x) else hashlib.sha256(x.data).digest() for x in samples]

    def add(self, split: str, entries: list[Entry], digests: list[bytes | None]) -> None:
        for entry, digest in zip(entries, digests, strict=True):
            if digest:
                self.by_content[digest].append((split, entry))
        self.blank += digests.count(None)
        self.readable += len(digests)


def inspect_data(settings: Settings) -> str:
    """Read every file as `train` would, and return what that shows, in words."""
    plan = plan_dataset(settings)
    asked, settings = settings, choose_network(plan, settings.changed(modality=plan.modality))
    try:
        form = infer_format(plan.modality, plan.train, settings)
    except PgrlError as error:
        raise PgrlError(f"{error}\n{plan.describe()}") from None
    tally, unread = _Tally(Loader(form, max_unreadable=1)), _splits(plan) | _unused(plan)
    if plan.provisional:
        train, test, _ = settle(plan, tally.loader, settings)
        for name, entries, samples in (("train", plan.train, train), ("test", plan.test, test)):
            tally.add(name, entries, tally.digests(samples.x if samples else ()))
            del unread[name]
    for name, entries in unread.items():
        tally.read(name, entries)
    splits = _splits(plan)
    unreadable = [f"{row['path']} ({row['split']}): {row['cause']}" for row in tally.loader.skipped]
    tally.loader.skipped = []
    notes = [*plan.notes, *tally.loader.notes(), *blank_note(form, tally.blank, tally.readable)]
    rival = rival_for(plan, asked, settings)
    backbone = f"{settings.backbone}, unless {rival} wins a short trial" if rival else settings.backbone
    return render(
        *plan.describe_layout().splitlines(),
        *(f"Input: {form.describe()}", f"Backbone: {backbone}", ""),
        *(_class_table(splits), ""),
        *_listed("Unreadable files", unreadable),
        *_duplicates(list(tally.by_content.values())),
        *("", *notes, *_obstacles(splits)),
    ).rstrip()


def _splits(plan: DataPlan) -> dict[str, list[Entry]]:
    splits = {"train": plan.train, "test": plan.test, "trusted": plan.trusted}
    return {name: entries for name, entries in splits.items() if entries}


def _unused(plan: DataPlan) -> dict[str, list[Entry]]:
    """A validation split that lies idle beside a test split is worth checking too."""
    idle = plan.listing.splits.get("val", [])
    return {"val": idle} if idle and not (plan.test and idle[0].content is plan.test[0].content) else {}


def _class_table(splits: dict[str, list[Entry]]) -> Part:
    counts = [Counter(entry.label for entry in entries) for entries in splits.values()]
    classes = class_names(label for split in counts for label in split)
    rows = ([label, *(f"{split[label]:,}" for split in counts)] for label in classes)
    return table((f"Classes ({len(classes):,})", *splits), rows)


def _duplicates(groups: list[Twins]) -> list[str]:
    def described(twins: Twins) -> str:
        shown = [f"{entry.path} ({split}, {entry.label})" for split, entry in twins[:4]]
        return " = ".join(shown) + (f" and {len(twins) - 4:,} more" if len(twins) > 4 else "")

    # A trusted sample is meant to be a copy of a training one, so those two count as one side.
    leaks = [twins for twins in groups if len({split.replace("trusted", "train") for split, _ in twins}) > 1]
    conflicts = [twins for twins in groups if len({entry.label for _, entry in twins}) > 1]
    return [
        *_listed("Duplicates across splits", [described(twins) for twins in leaks]),
        *_listed("Duplicates across labels", [described(twins) for twins in conflicts]),
    ]


def _listed(title: str, items: list[str]) -> list[str]:
    more = [f"  and {len(items) - _MOST_LISTED:,} more"] if len(items) > _MOST_LISTED else []
    return [
        f"{title}: {f'{len(items):,}' if items else 'none'}",
        *(f"  {item}" for item in items[:_MOST_LISTED]),
        *more,
    ]


def _obstacles(splits: dict[str, list[Entry]]) -> Iterator[str]:
    classes = {entry.label for entry in splits["train"]}
    if len(classes) < 2:
        yield "Training would stop: it needs at least two classes."
    for name, entries in splits.items():
        if strangers := {entry.label for entry in entries} - classes:
            yield f"Training would stop: {name} has classes that train lacks: {name_some(sorted(strangers))}."
