"""Classifying files or arrays, prepared exactly as in training."""

import os
from collections import Counter
from collections.abc import Iterator, Sequence
from numbers import Integral
from typing import IO, Any

import numpy as np

from ..data.decoding import Outcome, decode_chunks
from ..data.listing import extension_of
from ..data.loading import Loader, blank_note
from ..data.sources.arrays import as_array, split_rows
from ..data.sources.folders import walk_files
from ..data.sources.hints import Hints
from ..data.sources.lookup import open_source
from ..data.sources.manifest import TABLE_EXTENSIONS
from ..data.sources.tables.table import NotATableError
from ..errors import EncodingError, PgrlError, UnreadableError, name_some
from ..evaluation.answers import Answers
from ..files import from_disk
from ..modalities.audio.format import AudioFormat
from ..modalities.formats import Content, Format
from ..progress import log
from ..runs.stored import StoredRun
from ..settings import Settings
from ..text import printable, write_rows
from .windows import decode_windows

Row = dict[str, Any]


def predict(run: StoredRun, inputs: Any, top: int = 1, windows: bool = False) -> list[Row]:
    form = run.form
    if not isinstance(top, Integral) or top < 1:
        raise PgrlError(f"--top must be a whole number of classes, at least 1, but is {top!r}.")
    if windows and not isinstance(form, AudioFormat):
        raise PgrlError("--windows is for long recordings, but this run classifies pictures.")
    named = list_inputs(inputs, form, run.settings)
    outcome, origins = Outcome(), list[Row]()
    answers, blank = list[Row](), 0
    for chunk in (_in_windows if windows else _whole)(form, named, outcome, origins):
        answers += _rows(run.classifier(chunk), run.classes, top)
        blank += sum(map(form.is_blank, chunk))
    for position, cause in outcome.skipped.items():
        log.warning(printable(f"Skipped {named[position][0]}: {cause}."))
    if not answers:
        raise PgrlError(f"No input can be read. {named[0][0]}: {outcome.skipped[0]}.")
    notes = Loader(form, changes=outcome.changes, cuts=outcome.cuts).notes()
    notes += ["To classify every part of a long recording, add --windows."] * bool(outcome.cuts)
    for note in notes + blank_note(form, blank, len(answers)):
        log.warning(note)
    return [origin | answer for origin, answer in zip(origins, answers, strict=True)]


def write_predictions(stream: IO[str], run: StoredRun, inputs: Any, flags: bool, top: int, windows: bool) -> None:
    """As CSV, whose columns stay the same whatever the run, unless more are asked for."""
    rows = predict(run, inputs, top, windows)
    if flags and run.flags is None:
        log.warning(printable(f"{run.why_no_flags()} The column stays empty."))
    if not flags and (count := sum(bool(row["flag"]) for row in rows)):
        log.warning(
            f"Flagged: {count:,} of {len(rows):,} answers rest on a group that may be poison. Add --flags to see which."
        )
    columns = [column for column in rows[0] if flags or column != "flag"]
    write_rows(stream, columns, ({k: round(v, 4) if isinstance(v, float) else v for k, v in r.items()} for r in rows))


def _whole(
    form: Format, named: list[tuple[str, Content]], outcome: Outcome, origins: list[Row]
) -> Iterator[np.ndarray]:
    """Yield the readable samples. `outcome` and `origins`, which say where each is from, are filled in on the way."""
    yield from decode_chunks(form, [content for _, content in named], outcome)
    origins += ({"path": name} for position, (name, _) in enumerate(named) if position not in outcome.skipped)


def _in_windows(
    form: Format, named: list[tuple[str, Content]], outcome: Outcome, origins: list[Row]
) -> Iterator[np.ndarray]:
    assert isinstance(form, AudioFormat)
    for position, (name, content) in enumerate(named):
        try:
            stored, spans = decode_windows(form, content)
        except UnreadableError as error:
            outcome.skipped[position] = str(error)
        else:
            origins += ({"path": name} | span for span in spans)
            yield stored


def _rows(answers: Answers, classes: list[str], top: int) -> Iterator[Row]:
    for i, probabilities in enumerate(answers.probabilities):
        row: Row = {}
        for rank, label in enumerate(np.argsort(-probabilities, kind="stable")[:top], 1):
            suffix = f"_{rank}" if rank > 1 else ""
            row |= {f"label{suffix}": classes[label], f"confidence{suffix}": float(probabilities[label])}
        yield row | {"flag": f"group {answers.flags[i]}" if answers.flags is not None and answers.flags[i] else ""}


def list_inputs(inputs: Any, form: Format, settings: Settings) -> list[tuple[str, Content]]:
    """The name and content of each sample in files, folders, tables or arrays."""
    left_out: Counter[str] = Counter()
    named = list(_walk_inputs(inputs, form, settings, left_out))
    omission = f"Left out {left_out.total():,} files that are not {form.kinds}: {name_some(left_out)}."
    if not named:
        raise PgrlError(f"Found no {form.modality} files to classify. {omission if left_out else ''}".strip())
    if left_out:
        log.warning(printable(omission))
    return named


def _walk_inputs(
    inputs: Any, form: Format, settings: Settings, left_out: Counter[str]
) -> Iterator[tuple[str, Content]]:
    paths: Sequence[Any] = [inputs] if isinstance(inputs, str | os.PathLike) else inputs
    if isinstance(inputs, np.ndarray) or not all(isinstance(path, str | os.PathLike) for path in paths):
        contents = split_rows(_as_batch(inputs, form), form.modality, "the input")
        yield from ((f"x/{i}", content) for i, content in enumerate(contents))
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


def _as_batch(inputs: Any, form: Format) -> Any:
    """From one sample, an array of them, or a list of samples that differ in size."""
    if isinstance(inputs, list | tuple) and len({getattr(sample, "shape", None) for sample in inputs}) > 1:
        return inputs
    array = as_array(inputs, "the input")
    return array[None] if array.shape == form.shape or array.ndim == (2 if form.modality == "image" else 1) else array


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
