"""Classifying files or arrays, prepared exactly as in training."""

import os
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import IO, Any

import numpy as np

from ..data.decoding import Outcome, decode_chunks
from ..data.listing import extension_of
from ..data.loading import Loader, blank_note
from ..data.sources.arrays import split_rows
from ..data.sources.folders import walk_files
from ..data.sources.hints import Hints
from ..data.sources.lookup import open_source
from ..data.sources.manifest import TABLE_EXTENSIONS
from ..data.sources.tables.table import NotATableError
from ..errors import EncodingError, PgrlError, name_some
from ..evaluation.answers import Answers
from ..files import from_disk
from ..modalities.formats import Content, Format
from ..progress import log
from ..runs.stored import StoredRun
from ..settings import Settings
from ..text import printable, write_rows


def predict(run: StoredRun, inputs: Any) -> list[dict[str, Any]]:
    form = run.form
    left_out: Counter[str] = Counter()
    named = list(_list_inputs(inputs, form, run.settings, left_out))
    omission = f"Left out {left_out.total():,} files that are not {form.kinds}: {name_some(left_out)}."
    if not named:
        raise PgrlError(f"Found no {form.modality} files to classify. {omission if left_out else ''}".strip())
    if left_out:
        log.warning(printable(omission))
    outcome = Outcome()
    answers, blank = list[dict[str, Any]](), 0
    for chunk in decode_chunks(form, [content for _, content in named], outcome):
        answers += _rows(run.classifier(chunk), run.classes)
        blank += sum(map(form.is_blank, chunk))
    for position, cause in outcome.skipped.items():
        log.warning(printable(f"Skipped {named[position][0]}: {cause}."))
    if not answers:
        raise PgrlError(f"No input can be read. {named[0][0]}: {outcome.skipped[0]}.")
    for note in Loader(form, changes=outcome.changes, cuts=outcome.cuts).notes() + blank_note(
        form, blank, len(answers)
    ):
        log.warning(note)
    readable = (name for i, (name, _) in enumerate(named) if i not in outcome.skipped)
    return [{"path": name} | answer for name, answer in zip(readable, answers, strict=True)]


def write_predictions(stream: IO[str], run: StoredRun, inputs: Any, flags: bool) -> None:
    """As CSV, whose columns stay the same whatever the run, unless more are asked for."""
    rows = predict(run, inputs)
    if flags and run.flags is None:
        log.warning(printable(f"{run.why_no_flags()} The column stays empty."))
    if not flags and (count := sum(bool(row["flag"]) for row in rows)):
        log.warning(
            f"Flagged: {count:,} of {len(rows):,} answers rest on a group that may be poison. Add --flags to see which."
        )
    columns = [column for column in rows[0] if flags or column != "flag"]
    write_rows(stream, columns, ({k: round(v, 4) if isinstance(v, float) else v for k, v in r.items()} for r in rows))


def _rows(answers: Answers, classes: list[str]) -> Iterator[dict[str, Any]]:
    for i, (label, probabilities) in enumerate(zip(answers.labels, answers.probabilities, strict=True)):
        flag = f"group {answers.flags[i]}" if answers.flags is not None and answers.flags[i] else ""
        yield {"label": classes[label], "confidence": float(probabilities[label]), "flag": flag}


def _list_inputs(
    inputs: Any, form: Format, settings: Settings, left_out: Counter[str]
) -> Iterator[tuple[str, Content]]:
    paths: Sequence[Any] = [inputs] if isinstance(inputs, str | os.PathLike) else inputs
    if isinstance(inputs, np.ndarray) or not all(isinstance(path, str | os.PathLike) for path in paths):
        array = np.asarray(inputs)
        if array.shape == form.shape or array.ndim == (2 if form.modality == "image" else 1):
            array = array[None]
        yield from ((f"x/{i}", content) for i, content in enumerate(split_rows(array, form.modality, "the input")))
        return
    for path in map(os.fspath, paths):
        if os.path.isdir(path):
            for file in walk_files(path):
                if extension_of(file) in form.extensions:
                    yield from_disk(file), file
                else:
                    left_out[extension_of(file) or "no extension"] += 1
        elif not os.path.exists(path):
            raise PgrlError(f"{path} does not exist.")
        elif extension_of(path) in (*TABLE_EXTENSIONS, ".npz"):
            yield from _listed_in(path, form, settings)
        else:
            yield from_disk(path), path


def _listed_in(path: str, form: Format, settings: Settings) -> list[tuple[str, Content]]:
    hints = Hints(path_column=settings.path_column, needs_labels=False)
    try:
        source = open_source(path, form.modality, settings.encoding, hints=hints)
    except EncodingError as error:
        raise error.__cause__ or error from None  # without the advice on a setting, which cannot be given here
    except NotATableError as error:
        if extension_of(path) not in (".txt", ".json"):
            raise
        log.warning(printable(f"Skipped: {error}"))  # a shell's * brings notes along
        return []
    for note in source.notes:
        log.warning(printable(note))
    return [(entry.path, entry.content) for entry in source.entries()]
