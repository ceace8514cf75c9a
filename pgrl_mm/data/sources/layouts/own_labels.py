"""Labels that each file brings along: in its name, or in a small file beside it, as in WebDataset."""

import json
import os
import re
from collections import Counter
from contextlib import suppress
from itertools import islice
from pathlib import Path

from ....errors import name_some
from ....files import from_disk
from ....text import read_text
from ..folders import media_below, shown_path
from ..hints import Hints
from ..tables.records import cell_text
from ..tables.table import Table

_SIDECARS = (".cls", ".json")
_FILES_TRIED = 20
# What precedes the first dot; else the first number; else, if it starts with a number, the first separator.
_LABEL_IN_NAME = re.compile(r"([^.]+)\..+|(\D*?[^\W\d_])[\W_]*\d.*|(\d+)[\W_].+")


def label_in_name(file: str) -> str:
    """`cat` from `cat.12.jpg`, `sea_lion` from `sea_lion_3.jpg` and `7` from `7_ann_0.wav`."""
    found = _LABEL_IN_NAME.fullmatch(from_disk(Path(file).stem))
    return found[found.lastindex or 0] if found else ""


def table_of_names(root: Path, hints: Hints) -> Table:
    """The parts of a name count as the columns 1, 2 and so on."""
    label, group = (int(n) if n and n.isdecimal() else 0 for n in (hints.label_column, hints.group_column))
    files = list(media_below(root))
    labels = [_part(file, label) if label else label_in_name(file) for file in files]
    table = Table.of_labels(
        root / "*", ([shown_path(f, root), name, ""] for f, name in zip(files, labels, strict=True)), "file"
    )
    if group:
        table.header.append(str(group))
        for file, (_, cells) in zip(files, table.rows, strict=True):
            cells.append(_part(file, group))
    return table


def names_advice(folder: Path) -> str:
    """For files that nothing labels. Where several parts of the names could be classes, none is offered."""
    files = list(islice(media_below(folder), 100_000))
    labels = list(map(label_in_name, files))
    rests = [_parts(from_disk(Path(file).stem)[len(label) :]) for file, label in zip(files, labels, strict=True)]
    varying = [set(values) for values in zip(*rests, strict=False) if len(set(values)) > 1]
    recurring = [values for values in varying if 2 * len(values) <= len(files)]
    if any(len(varying) > 1 or all(value[0].isalpha() for value in values) for values in recurring):
        return (
            " If a part of the file names gives the classes, --set layout=names --set label_column=N, "
            "where N counts the parts from 1."
        )
    names = Counter(filter(None, labels))
    return f" If file names give the classes, {name_some(names, 4)}, --set layout=names." * (
        1 < len(names) <= names.total() / 2
    )


def _parts(stem: str) -> list[str]:
    return re.findall(r"[^\W_]+", stem)


def _part(file: str, number: int) -> str:
    return "".join(_parts(from_disk(Path(file).stem))[number - 1 : number])


def table_of_sidecars(root: Path) -> Table | None:
    first = list(islice(media_below(root), _FILES_TRIED))
    for kind in _SIDECARS:
        if any(_label_beside(file, kind) for file in first):
            rows = ([shown_path(file, root), _label_beside(file, kind), ""] for file in media_below(root))
            return Table.of_labels(root / f"*{kind}", rows, "file")
    return None


def has_sidecar(file: str) -> bool:
    return any(_sidecar(file, kind) for kind in (*_SIDECARS, ".txt"))


def _sidecar(file: str, kind: str) -> Path | None:
    folder, name = os.path.split(file)
    stems = (os.path.splitext(name)[0], name.partition(".")[0])
    return next((path for stem in stems if (path := Path(folder, stem + kind)).is_file()), None)


def _label_beside(file: str, kind: str) -> str:
    if (sidecar := _sidecar(file, kind)) is None:
        return ""
    if kind == ".cls":
        return read_text(sidecar).strip()
    with suppress(OSError, ValueError, AttributeError, RecursionError):
        record = json.loads(sidecar.read_bytes())
        return cell_text(record.get("label", record.get("cls", record.get("class"))))
    return ""
