"""CSV and TSV manifests with the columns path, label and optionally split."""

import os
import unicodedata
from collections import defaultdict
from pathlib import Path

from ...errors import PgrlError, name_some, suggest
from ...text import read_table, tidy
from ..listing import SPLIT_NAMES, Entry, Source

_ALIASES = {
    **dict.fromkeys(("file", "filename", "file_name", "filepath", "file_path"), "path"),
    **dict.fromkeys(("class", "category"), "label"),
    **dict.fromkeys(("set", "subset"), "split"),
}


def read_manifest(path: Path, encoding: str | None = None) -> Source:
    source = Source(str(path), {}, path.parent)
    seen: dict[tuple[str, str], tuple[str, int]] = {}
    repeats = 0
    for line, row in read_table(path, ("path", "label"), _ALIASES, encoding):
        where = f"{path}, line {line},"
        name, label = _locate(path.parent, row["path"]), tidy(row["label"])
        if not name or not label:
            raise PgrlError(f"{where} has no {'label' if name else 'path'}. Fill it in or delete the row.")
        if "\n" in name + label or "\r" in name + label:
            raise PgrlError(f"{where} has a line break inside a path or label. Is a quote left open?")
        if any(unicodedata.category(character) == "Cc" for character in label):
            raise PgrlError(f"{where} has a control character in the label {label!r}. Remove it.")
        split_name = tidy(row.get("split", "")).casefold() or "train"
        if split_name not in SPLIT_NAMES:
            raise PgrlError(f"{where} has the unknown split {split_name!r}. {suggest(split_name, SPLIT_NAMES)}")
        split = SPLIT_NAMES[split_name]
        first_label, first_line = seen.setdefault((split, name), (label, line))
        if first_label != label:
            raise PgrlError(f"{where} calls {name!r} {label!r}, but line {first_line} calls it {first_label!r}.")
        if first_line == line:
            source.splits.setdefault(split, []).append(Entry(name, label, os.path.join(path.parent, name)))
        else:
            repeats += 1
    if not seen:
        raise PgrlError(f"{path} lists no samples.")
    if repeats:
        source.notes.append(f"Ignored {repeats:,} repeated rows in {path}.")
    _note_lookalike_labels(source)
    return source


def _locate(root: Path, cell: str) -> str:
    """The spelling of a path that exists here, if there is one."""
    plain = tidy(cell).replace("\\", "/")
    spellings = (plain, unicodedata.normalize("NFD", plain), cell) if plain else ()
    found = next((name for name in spellings if os.path.lexists(os.path.join(root, name))), plain)
    return found.removeprefix("./")


def _note_lookalike_labels(source: Source) -> None:
    spellings = defaultdict(list)
    for label in sorted({entry.label for entry in source.entries()}):
        spellings[label.casefold().removesuffix(".0").lstrip("0")].append(label)
    for labels in spellings.values():
        if len(labels) > 1:
            source.notes.append(f"{name_some(labels)} in {source.name} count as different classes. A typo?")
