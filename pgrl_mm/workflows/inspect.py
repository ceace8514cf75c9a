"""`inspect`: how a data set is understood, and what is wrong with it. Nothing here imports torch."""

import hashlib
from collections import Counter, defaultdict
from collections.abc import Iterator

from ..data.dataset import plan_dataset, settle
from ..data.listing import Entry
from ..data.loading import Loader, blank_note, class_names, infer_format
from ..errors import PgrlError, name_some
from ..reporting.terminal import Part, render, table
from ..settings import Settings
from .choices import choose_network, rival_for

_MOST_LISTED = 20
Twins = list[tuple[str, Entry]]  # samples with the same content, each with its split


def inspect_data(settings: Settings) -> str:
    """Read every file as `train` would, and return what that shows, in words."""
    plan = plan_dataset(settings)
    asked, settings = settings, choose_network(plan, settings.changed(modality=plan.modality))
    try:
        form = infer_format(plan.modality, plan.train, settings)
    except PgrlError as error:
        raise PgrlError(f"{error}\n{plan.describe()}") from None
    loader, decoded = Loader(form, max_unreadable=1), {}
    if plan.provisional:
        train, test, _ = settle(plan, loader, settings)
        decoded = {"train": (train.x, plan.train), "test": (test.x, plan.test)}
    # A validation split that lies idle beside a test split is worth checking too.
    for name, entries in (plan.splits | {"val": plan.unused.get("val", [])}).items():
        decoded[name] = decoded.get(name) or loader.decode(entries, name)
    by_content = defaultdict[bytes, Twins](list)
    for name, (x, entries) in decoded.items():
        for sample, entry in zip(x, entries, strict=True):
            # Blank samples are alike without being copies.
            by_content[b"" if form.is_blank(sample) else hashlib.sha256(sample.data).digest()].append((name, entry))
    blank = blank_note(form, len(by_content.pop(b"", ())), sum(len(x) for x, _ in decoded.values()))
    unreadable = [f"{row['path']} ({row['split']}): {row['cause']}" for row in loader.skipped]
    loader.skipped = []
    rival = rival_for(plan, asked, settings)
    backbone = f"{settings.backbone}, unless {rival} wins a short trial" if rival else settings.backbone
    return render(
        *plan.describe_layout().splitlines(),
        *(f"Input: {form.describe()}", f"Backbone: {backbone}", ""),
        *(_class_table(plan.splits), ""),
        *_listed("Unreadable files", unreadable),
        *_duplicates(list(by_content.values())),
        *("", *plan.notes, *loader.notes(), *blank, *_obstacles(plan.splits)),
    ).rstrip()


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
