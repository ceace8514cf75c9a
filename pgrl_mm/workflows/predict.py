"""Classifying files or arrays, prepared exactly as in training."""

import os
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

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
from ..files import from_disk
from ..modalities.formats import Content, Format
from ..progress import log
from ..runs.stored import StoredRun
from ..settings import Settings
from ..text import printable

PREDICTION_COLUMNS = ("path", "label", "confidence")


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
    answers, blank = [], 0
    for chunk in decode_chunks(form, [content for _, content in named], outcome):
        answers += [(run.classes[row.argmax()], float(row.max())) for row in run.classifier.probabilities(chunk)]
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
    return [
        dict(zip(PREDICTION_COLUMNS, (name, *answer), strict=True))
        for name, answer in zip(readable, answers, strict=True)
    ]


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
