"""Label Studio's exports: tasks as JSON, or flattened to CSV, TSV or JSON-MIN."""

import json
import re
from base64 import urlsafe_b64decode
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from ....text import tidy
from .table import SEVERAL, Table

_BOOKKEEPING = ("annotation_id", "annotator", "lead_time", "id", "created_at", "updated_at", "agreement")
_UPLOAD = re.compile(r"(?:.*/)?upload/\d+/([0-9a-f]{8}-)?([^/]+)")
_IN_QUERY = re.compile(r".*/(?:local-files|uploaded)/?\?(?:d|filepath)=(.+)")
_IN_BASE64 = re.compile(r".*[?&]fileuri=([^&]+).*")
_URL = re.compile(r"(?:[a-z][a-z0-9+.-]+://[^/]*|(?=/.*\?))([^?#]*).*", re.IGNORECASE)
_TIMES = ("start", "end")
Answers = dict[str, list[str]]


def file_names(cell: str) -> list[str]:
    """What the file behind an address may be called here, the likeliest first. An upload was given a prefix."""
    if hidden := _IN_BASE64.fullmatch(cell):
        with suppress(ValueError):
            cell = urlsafe_b64decode(unquote(hidden[1]) + "==").decode()
    path = found[1] if (found := _IN_QUERY.fullmatch(cell) or _URL.fullmatch(cell)) else cell
    if upload := _UPLOAD.fullmatch(plain := unquote(path)):
        return [(upload[1] or "") + upload[2], upload[2], plain]
    return list(dict.fromkeys([plain, path, plain.replace("+", " "), cell] if found else [cell, plain]))


def as_uploaded(name: str) -> str:
    """The server keeps an upload's name without its spaces and marks."""
    return re.sub(r"[^-\w.]", "", name.replace(" ", "_"))


def read_tasks(path: Path, tasks: list[Any]) -> Table:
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
    """One choice is written bare, and any other answer as JSON. Empty if this is none."""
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
