"""Classifying files or arrays, prepared exactly as in training."""

import os
from collections import Counter
from collections.abc import Iterable, Iterator
from numbers import Integral, Real
from typing import IO, Any

import numpy as np
from PIL import Image

from ..data.decoding import Tally, decode_chunks
from ..data.listing import extension_of
from ..data.loading import Loader, blank_note
from ..data.sources.arrays import as_array
from ..data.sources.folders import walk_files
from ..data.sources.in_memory import contents_of
from ..data.sources.lookup import open_source
from ..data.sources.manifest import TABLE_EXTENSIONS
from ..data.sources.tables.table import NotATableError
from ..errors import EncodingError, PgrlError, UnreadableError, name_some
from ..evaluation.answers import Answers, Classify
from ..files import from_disk
from ..modalities.audio.format import AudioFormat
from ..modalities.formats import Content, Format
from ..networks.flags import UNFAMILIAR
from ..progress import log
from ..reporting.advice import advice_of, warn_if_unfit
from ..runs.flag_file import flags_unfamiliar
from ..runs.folder import FLAGS
from ..runs.stored import StoredRun
from ..settings import Settings
from ..text import printable, write_rows
from .classifier import classifier_for
from .windows import classify_windows, events_in

Row = dict[str, Any]
Named = list[tuple[str, Content]]
_SMALL_JOB = 500  # inputs


def predict(
    run: StoredRun, inputs: Any, top: int = 1, windows: bool = False, events: bool = False, device: str = "auto"
) -> list[Row]:
    """Return a row for each input, or for each window or event of each recording. Notes go to the log."""
    form = run.form
    if not isinstance(top, Integral) or top < 1:
        raise PgrlError(f"--top must be a whole number of classes, at least 1, but is {top!r}.")
    if windows and events:
        raise PgrlError("Choose either --windows or --events.")
    if (windows or events) and not isinstance(form, AudioFormat):
        raise PgrlError("--windows and --events are for long recordings, but this run classifies pictures.")
    named, outcome = list_inputs(inputs, form, run.settings), Tally()
    classify = classifier_for(run, device, len(named) <= _SMALL_JOB)
    if windows or events:
        rows = list(_in_windows(run, classify, named, outcome, top, events))
    else:
        rows = _whole(run, classify, named, outcome, top)
    for position, cause in outcome.skipped.items():
        log.warning(printable(f"Skipped {named[position][0]}: {cause}."))
    if len(outcome.skipped) == len(named):
        raise PgrlError(f"No input can be read. {named[0][0]}: {outcome.skipped[0]}.")
    _explain_flags(run, rows)
    warn_if_unfit(run, advice_of(run))
    return rows


def write_predictions(stream: IO[str], run: StoredRun, inputs: Any, top: int, **choices: Any) -> None:
    """Write the rows of `predict` as CSV."""
    rows = predict(run, inputs, top, **choices)
    rounded = ({key: round(cell, 4) if isinstance(cell, float) else cell for key, cell in row.items()} for row in rows)
    without_events = ["path", "start", "end", *_answer(np.zeros(len(run.classes)), 0, run.classes, top)]
    write_rows(stream, list(rows[0]) if rows else without_events, rounded)


def _whole(run: StoredRun, classify: Classify, named: Named, outcome: Tally, top: int) -> list[Row]:
    form, answers, blank = run.form, list[Row](), 0
    for chunk in filter(len, decode_chunks(form, [content for _, content in named], outcome)):
        answers += _answers(classify(chunk), run.classes, top)
        blank += sum(map(form.is_blank, chunk))
    notes = Loader(form, changes=outcome.changes, cuts=outcome.cuts).notes()
    notes += ["To classify every part of a long recording, add --events."] * bool(outcome.cuts)
    for note in notes + blank_note(form, blank, len(answers)) if answers else ():
        log.warning(note)
    names = (name for position, (name, _) in enumerate(named) if position not in outcome.skipped)
    return [{"path": name} | answer for name, answer in zip(names, answers, strict=True)]


def _in_windows(
    run: StoredRun, classify: Classify, named: Named, outcome: Tally, top: int, as_events: bool
) -> Iterator[Row]:
    assert isinstance(run.form, AudioFormat)
    heard: list[bool] = []
    for position, (name, content) in enumerate(named):
        try:
            windows = classify_windows(run.form, content, classify)
        except UnreadableError as error:
            outcome.skipped[position] = str(error)
            continue
        if as_events:
            heard.extend(windows.heard)
            for start, end, surest, flag in events_in(windows):
                answer = _answer(windows.answers.probabilities[surest], flag, run.classes, top)
                yield {"path": name, "start": start, "end": end} | answer
        else:
            for (start, end), answer in zip(
                windows.spans.tolist(), _answers(windows.answers, run.classes, top), strict=True
            ):
                yield {"path": name, "start": start, "end": end} | answer
    if not all(heard):
        log.warning(
            f"{len(heard) - sum(heard):,} of {len(heard):,} windows are silent or unlike the training data, and gave "
            "no event. --windows lists them all."
        )


def _answers(answers: Answers, classes: list[str], top: int) -> Iterator[Row]:
    for row, probabilities in enumerate(answers.probabilities):
        yield _answer(probabilities, 0 if answers.flags is None else answers.flags[row], classes, top)


def _answer(probabilities: np.ndarray, flag: int, classes: list[str], top: int) -> Row:
    row: Row = {}
    for rank, label in enumerate(np.argsort(-probabilities, kind="stable")[:top], 1):
        suffix = f"_{rank}" if rank > 1 else ""
        row |= {f"label{suffix}": classes[label], f"confidence{suffix}": float(probabilities[label])}
    return row | {"flag": {0: "", UNFAMILIAR: "unfamiliar"}.get(flag, f"group {flag}")}


def _explain_flags(run: StoredRun, rows: list[Row]) -> None:
    kinds = Counter(row["flag"].partition(" ")[0] for row in rows)
    meanings = {"unfamiliar": "unlike the training data", "group": "resting on a group that may be poison"}
    if found := [f"{kinds[kind]:,} of {len(rows):,} as {meaning}" for kind, meaning in meanings.items() if kinds[kind]]:
        log.warning(f"Flagged: {', and '.join(found)}. Do not rely on a flagged answer.")
    if not flags_unfamiliar(run.path / FLAGS):
        log.warning("This run cannot flag inputs that are unlike its training data. Train it again to get that.")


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
    if isinstance(inputs, str | os.PathLike | Image.Image):
        inputs = [inputs]
    elif isinstance(inputs, Iterator):  # such as Path.glob's, which can be read only once
        inputs = list(inputs)
    if not (isinstance(inputs, Iterable) and all(isinstance(path, str | os.PathLike) for path in inputs)):
        contents = contents_of(_as_batch(inputs, form), "the input", form.modality)
        yield from ((f"x/{i}", content) for i, content in enumerate(contents))
        return
    for path in map(os.path.expanduser, inputs):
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
    """From one sample, an array of them, or a list of samples in any form that training takes."""
    if isinstance(inputs, list | tuple) and not isinstance(inputs[0], list | Real):
        return inputs
    array = as_array(inputs, "the input")
    return array[None] if array.shape == form.shape or array.ndim == (2 if form.modality == "image" else 1) else array


def _listed_in(path: str, form: Format, settings: Settings) -> list[tuple[str, Content]]:
    reading = Settings(modality=settings.modality, encoding=settings.encoding, path_column=settings.path_column)
    try:
        source = open_source(path, reading, needs_labels=False)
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
