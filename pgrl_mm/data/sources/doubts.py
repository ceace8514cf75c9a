"""Whether folders that could be the classes are the classes. Where two readings are likely, the user is asked."""

import os
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable

from ...errors import name_some
from ...modalities.formats import Span
from ..class_folders import is_marked
from ..vocabulary import are_numbered, is_aside, is_batch, is_container, is_shard, split_named
from .folders import subfolders
from .hints import CLASSES, SPLITS, TABLE, Hints, TwoReadingsError
from .manifest import Manifest
from .parts import Part
from .rows import Row

_NEARLY_ALL, _MOST = 0.9, 0.8


def may_be_classes(folders: Collection[str]) -> bool:
    """False for `images`, `batch1` and `docs`, and for a single folder."""
    return len(folders) > 1 and not all(_is_no_class(name) or is_aside(name) for name in folders)


def overrules(table: Manifest, filed: list[Row], hints: Hints) -> bool:
    """Whether a table labels the files that these rows have in class folders."""
    by_file = {row.file: row.label for row in filed if row.label is not None}
    pairs = [(by_file[row.file], row.label) for row in table.rows if row.label and row.file in by_file]
    if not pairs:
        may_label = table.holds_samples or (table.fault is not None and hints.to_train_on)
        return may_label and not may_be_classes(set(by_file.values()))
    folders, labels = (set(names) for names in zip(*pairs, strict=True))
    # Beside `images/`, a table is the publisher's account of the splits too.
    if table.labels.is_named and (table.lies_above or any(isinstance(row.content, Span) for row in table.rows)):
        return True
    if {name.casefold() for name in folders if not name.isdecimal()} & {name.casefold() for name in labels}:
        return False
    if len(labels) > 1 and (not may_be_classes(set(by_file.values())) or all(map(_is_no_class, folders))):
        return True
    if not table.labels.is_named or 2 * len(pairs) < len(by_file) or _determines(pairs):
        return False
    # A table may also give finer classes, or say who took a picture. Folders such as `actor_1` do likewise.
    is_finer = _determines((label, folder) for folder, label in pairs)
    if hints.layout is None and not is_finer and (table.labels.is_certain or are_numbered(folders)):
        raise TwoReadingsError(
            f"{table.path.parent} can be read in two ways. Its folders may be the classes, "
            f"{name_some(sorted(folders), 4)}: --set layout=classes. Or {table.path.name} gives them, "
            f"{name_some(sorted(labels), 4)}: --set layout=table."
        )
    return hints.layout == TABLE


def check_class_folders(rows: list[Row], part: Part) -> None:
    """Stop at folders that are seldom the classes: shards, and those that hold the same subfolders."""
    start = len(os.path.join(part.inner, ""))
    sizes = Counter((str(row.label), str(row.file)[start:].rpartition(os.sep)[0]) for row in rows)
    outer = sorted({label for label, _ in sizes})
    if not rows or part.fold is not None or any(map(is_marked, subfolders(part.inner))):
        return
    keep = f"If {name_some(outer, 4)} are the classes, --set layout={CLASSES if part.folder == part.root else SPLITS}."
    has_captions = os.path.exists(os.path.splitext(str(rows[0].file))[0] + ".txt")
    if len(outer) > 1 and all(is_shard(name) or (has_captions and name.startswith("000")) for name in outer):
        raise TwoReadingsError(
            f"{part.inner} can be read in two ways. If it holds shards, add a table of labels. {keep}"
        )
    homes, counts = defaultdict(set), Counter[str]()
    for (label, folder), size in sizes.items():
        for name in [name.casefold() for name in folder.split(os.sep)[1:] if not is_container(name)][-1:]:
            homes[name].add(label)
            counts[name] += size
    inner = sorted(name for name, own in homes.items() if len(own) >= min(2, len(outer)))
    if len(inner) < 2 or sum(counts[name] for name in inner) < _MOST * len(rows):
        return
    are_takes = len(outer) > 1 and _are_counted(inner) and not _are_counted(outer)
    if not (are_takes or all(map(is_batch, inner)) or all(map(split_named, inner))):
        raise TwoReadingsError(
            f"The folders in {part.inner} hold the same subfolders, {name_some(inner, 6)}. If those are the classes, "
            f"--set layout=subfolders, or pass one folder if they are versions of one set. {keep}"
        )


def _is_no_class(folder: str) -> bool:
    return is_batch(folder) or bool(split_named(folder))


def _determines(pairs: Iterable[tuple[str, str]]) -> bool:
    """Whether the first of a pair nearly always tells the second."""
    seconds: dict[str, Counter[str]] = defaultdict(Counter)
    for first, second in pairs:
        seconds[first][second] += 1
    agreeing = sum(max(counts.values()) for counts in seconds.values())
    return agreeing >= _NEARLY_ALL * sum(counts.total() for counts in seconds.values())


def _are_counted(names: list[str]) -> bool:
    """Such as speakers, machines and dates."""
    return all(any(map(str.isdigit, name)) for name in names)
