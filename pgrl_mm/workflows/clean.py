"""`clean`: the data set without its suspects."""

import shutil
from collections import Counter
from itertools import compress
from pathlib import Path
from typing import Any

from ..data.class_folders import ClassFolders, copy_entry, refuse_inside
from ..data.decisions import ANSWERS, FALSE_LABELS, PLANTED, REMOVE, Decisions, Matches
from ..data.listing import Entry
from ..data.sources.lookup import SourceLike
from ..data.sources.poisoned_copy import MANIFEST, RECORD, TRIGGERED, is_poisoned_copy
from ..errors import EncodingError, PgrlError, name_some
from ..files import atomic_folder
from ..plurals import counted
from ..reporting.advice import advice_of, refuse_if_unfit
from ..runs import folder as files
from ..runs.stored import StoredRun
from ..runs.suspect_table import UNDECIDED, path_key, read_suspects
from ..text import printable, read_table
from .configure import plan_of

_READING = ("encoding", "layout", "path_column", "label_column", "group_column")
_LEAVING = (REMOVE, FALSE_LABELS, PLANTED)


def write_cleaned_copy(
    run: StoredRun,
    out: Path,
    data: SourceLike | None = None,
    encoding: str | None = None,
    reading: dict[str, Any] | None = None,
    decisions: Path | None = None,
    force: bool = False,
) -> str:
    """Copy the data without the samples that suspects.csv or an answer leaves out, and return the result in words.

    `encoding` is that of suspects.csv, and `reading` holds settings that say how to read the data. Raises UnfitError
    if the advice is to review the run or to stop, unless the answers settle that or `force` is set.
    """
    if others := [name for name in reading or {} if name not in _READING]:
        raise PgrlError(f"clean cannot set {name_some(others)}. It takes only {name_some(_READING)}.")
    plan = plan_of(run, data, **reading or {})
    refuse_inside(out, plan.listing)
    table = run.path / files.SUSPECTS
    verdicts, undecided, trained_as = _read_verdicts(table, encoding or (reading or {}).get("encoding"))
    train = plan.listing.split("train")
    if unknown := verdicts.keys() - {path_key(entry.path) for entry in train}:
        raise PgrlError(f"{table} lists files that {plan.listing.name} lacks: {name_some(sorted(unknown), 3)}.")
    planned = len({path_key(entry.path) for entry in plan.train}) - run.record["samples"]["skipped"]
    if len(verdicts) < min(planned, run.record["samples"]["train"]):
        raise PgrlError(
            f"{table} has rows for only {len(verdicts):,} of {run.record['samples']['train']:,} training samples. "
            "Keep every row, and mark samples in the suspect column."
        )
    # Added data can change which samples are held out. What the run trained on stays out of the test split.
    own = {id(entry.content) for entry in train}
    held_out = {path_key(entry.path) for entry in plan.test if id(entry.content) in own} - verdicts.keys()
    new = [
        answer for path in (*run.path.glob(files.ANSWERS), decisions) if path for answer in Decisions.read(path).answers
    ]
    earlier, answers, merged = run.obeyed.match(train), Decisions(new), Decisions(run.obeyed.answers + new)
    if not (run.settings.attack_names or run.settings.label_noise):
        _refuse_reordered(train, earlier, trained_as)
    matches = merged.match(train, plan.test)
    # suspects.csv already shows what the run's own answers left out, and a person may have edited it since.
    leaves, answered = matches.of(*_LEAVING), answers.match(train).of(*ANSWERS)
    decided = {path_key(entry.path): bool(leaves[row]) for row, entry in enumerate(train) if answered[row]}
    verdicts |= {path: leaving for path, leaving in decided.items() if path not in held_out}
    open_doubts = Counter(label for path, label in undecided.items() if path not in decided and not verdicts[path])
    listed = bool(undecided) or not (run.metrics["verdict"] or {}).get("undecided")  # an edit may have lost the reasons
    refuse_if_unfit(run, advice_of(run, settled=listed and not open_doubts), force)

    tests = [entry for entry in plan.test if id(entry.content) not in own]
    tests += [entry for entry in train if path_key(entry.path) in held_out]
    test_matches = merged.match(tests)
    test = list(compress(_relabelled(tests, test_matches), ~test_matches.of(*_LEAVING)))
    before, train = train, _relabelled(train, matches)
    kept = [entry for entry in train if verdicts.get(path_key(entry.path)) is False]
    # A poisoned copy's manifest is copied as it is, so the paths in it must stay.
    in_manifest = {e.label: e.path.split("/")[1] for e in before} if is_poisoned_copy(plan.listing) else None
    folders = ClassFolders((entry.label for entry in (*before, *test, *plan.trusted)), in_manifest)
    with atomic_folder(out) as scratch:
        for entry in kept:
            copy_entry(entry, scratch / "train", run.form, folders)
        for split, entries in (("test", test), ("trusted", plan.trusted)):
            _copy_readable(entries, scratch / split, run, folders)
        if plan.listing.root and is_poisoned_copy(plan.listing):
            shutil.copytree(plan.listing.root / TRIGGERED, scratch / TRIGGERED)
            for name in (RECORD, MANIFEST):
                shutil.copyfile(plan.listing.root / name, scratch / name)

    left_out = counted(sum(verdicts.values()), "suspect")
    lines = [f"Wrote {counted(len(kept), 'training sample')} to {out}, and left out {left_out}."]
    lines += matches.describe() if merged.answers else []
    if len(test) < len(tests):
        lines.append(f"The decisions leave out {counted(len(tests) - len(test), 'test sample')}.")
    if emptied := sorted(set(run.classes) & {entry.label for entry in before} - {entry.label for entry in kept}):
        lines.append(f"Warning: the copy has no training sample of {name_some(emptied)}.")
    if open_doubts:
        counts = ", ".join(f"{count:,} of {label!r}" for label, count in open_doubts.most_common())
        lines.append(f"Warning: the copy still holds undecided samples, which may be a backdoor: {counts}.")
    if unjudged := len(train) - len(verdicts):
        lines.append(
            f"{counted(unjudged, 'more was', 'more were')} never judged (held out, new, unreadable or beyond --limit): "
            "not in train/."
        )
    if run.settings.attack_names:
        lines.append("The run's attack was simulated, so the source and this copy hold none of its poison.")
    lines.append("Any poison that was missed can still act on a model that is trained on the copy.")
    return printable("\n".join(lines))


def _refuse_reordered(train: list[Entry], earlier: Matches, trained_as: dict[str, str]) -> None:
    """Arrays are known only by their rows, so in another order the wrong ones would be left out."""
    for i, entry in enumerate(train):
        label, then = earlier.labels[i], trained_as.get(path_key(entry.path))
        if entry.row is not None and entry.file is None and then and path_key(then) != path_key(label):
            raise PgrlError(
                f"The data is not in the order that the run was trained on: row {entry.row} was labelled {then!r}, "
                f"and is now {label!r}. Pass the same data in the same order."
            )


def _relabelled(entries: list[Entry], matches: Matches) -> list[Entry]:
    return [entry._replace(label=label) for entry, label in zip(entries, matches.labels, strict=True)]


def _read_verdicts(table: Path, encoding: str | None) -> tuple[dict[str, bool], dict[str, str], dict[str, str]]:
    """By path: whether each sample is a suspect, the labels of those that were undecided, and all labels."""
    try:
        rows = read_suspects(table, encoding)
    except EncodingError as error:
        raise PgrlError(f"{error} Or name its code page, such as --encoding cp1252.") from None
    verdicts: dict[str, bool] = {}
    for row in rows:
        if verdicts.setdefault(path_key(row["path"]), row["suspect"]) != row["suspect"]:
            raise PgrlError(f"{table} marks {row['path']!r} both as suspect and as not. Keep one row.")
    kept = (row for row in rows if row["reason"] == UNDECIDED)
    undecided, labels = ({path_key(row["path"]): row["label"] for row in some} for some in (kept, rows))
    return verdicts, undecided, labels


def _copy_readable(entries: list[Entry], parent: Path, run: StoredRun, folders: ClassFolders) -> None:
    listing = run.path / files.SKIPPED
    skipped = {path_key(row["path"]) for _, row in read_table(listing, ("path",))} if listing.exists() else set()
    for entry in entries:
        if path_key(entry.path) not in skipped:
            copy_entry(entry, parent, run.form, folders)
