"""FiftyOne's `labels.json` for classification: class names, and a target for the name of each file in `data/`."""

from pathlib import Path
from typing import Any

from .....errors import name_some
from ..table import SEVERAL, ExportError, Table, WholeNumber, reading_record

NAME = "FiftyOne"


def describes(document: Any) -> bool:
    return isinstance(document, dict) and "classes" in document and isinstance(document.get("labels"), dict)


def table_of(path: Path, document: Any) -> Table:
    classes, rows = list(map(str, document["classes"] or ())), []
    for name, target in document["labels"].items():
        with reading_record(f"the sample {name!r}"):
            rows.append([name, _label(target, classes, name), ""])
    return Table.of_labels(path, rows, "sample")


def _label(target: Any, classes: list[str], sample: str) -> str:
    """A number counts the classes from 0. Text names one, and is a number only where no class is called by one."""
    if isinstance(target, list):
        return SEVERAL.join(dict.fromkeys(_label(part, classes, sample) for part in target))
    if isinstance(target, dict):
        return _label(target["label"], classes, sample)
    if target is None:
        return ""
    name, is_number = str(target), isinstance(target, WholeNumber | float)
    if not classes or (name in classes and not is_number):
        return name
    number = name.removesuffix(".0")
    if number.isdecimal() and int(number) < len(classes) and (is_number or not any(map(str.isdecimal, classes))):
        return classes[int(number)]
    raise ExportError(
        f"the sample {sample!r} has the label {name if is_number else repr(name)}, "
        f"which is {'no position, counted from 0, among' if is_number else 'none of'} the classes {name_some(classes)}"
    )
