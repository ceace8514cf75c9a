"""The JSON that Edge Impulse, FiftyOne and Label Studio export."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from ....errors import PgrlError, name_some
from .label_studio import read_tasks
from .table import SEVERAL, Table, WholeNumber


def read_export(path: Path, document: Any) -> Table | None:
    """Return the table of a labelling tool's export, or None for any other JSON."""
    read: Callable[[Path, Any], Table]
    match document:
        case {"version": _, "files": [*files]} if any(isinstance(f, dict) and "label" in f for f in files):
            tool, read = "Edge Impulse", _edge_impulse
        case {"classes": _, "labels": dict()}:
            tool, read = "FiftyOne", _fiftyone
        case [{"data": dict(), "annotations": _}, *_]:
            tool, read = "Label Studio", read_tasks
        case _:
            return None
    try:
        return read(path, document)
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        fault = f"the field {error} is missing" if isinstance(error, KeyError) else str(error)
        raise PgrlError(
            f"{path} looks like an export of {tool}, but cannot be read: {fault}. "
            "Export it again, or write a CSV with the columns path and label."
        ) from None


def _edge_impulse(path: Path, document: Any) -> Table:
    """`info.labels`, which lies in each split's folder, above them, or both."""
    rows = []
    for file in document["files"]:
        label, category = file.get("label") or {}, str(file.get("category") or "")
        parts = {"label": [label], "multi-label": label.get("labels")}.get(label.get("type", "label")) or []
        names = dict.fromkeys(part.get("label") or "" for part in parts)
        rows.append([str(file["path"]), SEVERAL.join(names), "" if category == "split" else category])
    if all(name.endswith((".json", ".cbor")) for name, *_ in rows):
        raise ValueError("its samples are JSON or CBOR, and must be exported with sound as WAV")
    return Table.of_labels(path, rows, "file")


def _fiftyone(path: Path, document: Any) -> Table:
    """`labels.json`: class names, and a target for the name of each file in `data/`."""
    classes = list(map(str, document["classes"] or ()))

    def label(target: Any) -> str:
        if isinstance(target, list):
            return SEVERAL.join(dict.fromkeys(map(label, target)))
        if isinstance(target, dict):
            return label(target["label"])
        name = "" if target is None else str(target)
        # A number counts the classes from 0. Text is a number only where no class is called by one.
        counts = isinstance(target, WholeNumber | float) or not any(map(str.isdecimal, classes))
        if counts and (number := name.removesuffix(".0")).isdecimal() and int(number) < len(classes):
            return classes[int(number)]
        if name and classes and (name not in classes or isinstance(target, WholeNumber)):
            raise ValueError(f"the label {name!r} is none of the classes {name_some(classes)}")
        return name

    return Table.of_labels(path, ([name, label(target), ""] for name, target in document["labels"].items()), "sample")
