"""What Edge Impulse, FiftyOne and Label Studio export."""

import json
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from ....errors import PgrlError, name_some
from ....text import tidy
from .table import SEVERAL, Table, WholeNumber

_BOOKKEEPING = ("annotation_id", "annotator", "lead_time", "id", "created_at", "updated_at", "agreement")
_TIMES = ("start", "end")
Answers = dict[str, list[str]]


def read_export(path: Path, document: Any) -> Table | None:
    """Return the table of a labelling tool's export, or None for any other JSON."""
    read: Callable[[Path, Any], Table]
    match document:
        case {"version": _, "files": [*files]} if any(isinstance(f, dict) and "label" in f for f in files):
            tool, read = "Edge Impulse", _edge_impulse
        case {"classes": _, "labels": dict()}:
            tool, read = "FiftyOne", _fiftyone
        case [{"data": dict(), "annotations": _}, *_]:
            tool, read = "Label Studio", _label_studio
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


def _label_studio(path: Path, tasks: list[Any]) -> Table:
    """Make a row of each annotation or stretch of sound, and a column of each of the task's fields and questions."""
    answered = [(n, dict(task["data"]), answers) for n, task in enumerate(tasks, 1) for answers in _answers(task)]
    asked = list(dict.fromkeys(question for _, _, answers in answered for question in answers))
    fields = (key for _, data, _ in answered for key, cell in data.items() if isinstance(cell, str | float))
    inputs = [key for key in dict.fromkeys(fields) if key not in asked]
    rows = [
        (number, [str(data.get(key) or "") for key in inputs] + [SEVERAL.join(answers.get(q, ())) for q in asked])
        for number, data, answers in answered
    ]
    questions = [len(inputs) + k for k, name in enumerate(asked) if name not in _TIMES]
    is_annotated = any(annotation.get("result") for task in tasks for annotation in task["annotations"])
    return Table(path, inputs + asked, rows, "task", class_columns=questions, only_declared=is_annotated)


def _answers(task: dict[str, Any]) -> Iterator[Answers]:
    """Those of each annotation that counts, by question. Predictions and drafts are no annotations."""
    given = [annotation for annotation in task["annotations"] if not annotation.get("was_cancelled")]
    for annotation in [annotation for annotation in given if annotation.get("ground_truth")] or given or [{}]:
        whole: Answers = defaultdict(list)
        stretches: list[Answers] = []
        for result in annotation.get("result", ()):
            kind, question = result["type"], tidy(str(result.get("from_name") or "choice"))
            if kind == "labels" and "start" in (value := result["value"]):
                stretches.append(
                    {question: _chosen(kind, value["labels"])} | {key: [str(value[key])] for key in _TIMES}
                )
            elif kind in ("choices", "taxonomy"):
                whole[question] += _chosen(kind, result["value"][kind])
        # A choice about the whole file is its class, whatever else was marked in it.
        yield from [whole] if whole or not stretches else stretches


def _chosen(kind: str, items: Any) -> list[str]:
    """An item of a taxonomy is the way to it from the top."""
    return ["/".join(item) if kind == "taxonomy" else str(item) for item in items]


def flattened_answer(value: Any) -> str:
    """In Label Studio's CSV, TSV and JSON-MIN, one choice is bare, and any other answer is JSON. Empty if neither."""
    if isinstance(value, list):
        return SEVERAL.join(filter(None, map(flattened_answer, value)))
    with suppress(TypeError):
        for kind in ("choices", "taxonomy") if isinstance(value, dict) else ():
            if isinstance(value.get(kind), list):
                return SEVERAL.join(_chosen(kind, value[kind]))
    return ""


def without_bookkeeping(table: Table) -> Table:
    """A flattened export without the server's own columns, whose task numbers would match numbered files."""
    if len(table.named(_BOOKKEEPING[:3])) < 3:
        return table
    kept = [index for index in range(len(table.header)) if index not in table.named(_BOOKKEEPING)]
    rows = [(number, [_unflattened(cells[index]) for index in kept]) for number, cells in table.rows]
    header = [table.header[index] for index in kept]
    return Table(table.path, header, rows, table.unit, is_flat_export=True)


def _unflattened(cell: str) -> str:
    with suppress(ValueError, RecursionError):
        return (cell.startswith(("{", "[")) and flattened_answer(json.loads(cell))) or cell
    return cell
