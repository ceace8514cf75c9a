"""Classifying files or arrays, prepared exactly as in training."""

import os
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..data.decoding import Outcome, decode_chunks
from ..data.loading import Loader
from ..data.sources.arrays import split_rows
from ..data.sources.folders import extension_of, walk_files
from ..data.sources.lookup import open_source
from ..errors import PgrlError
from ..modalities.formats import Content, Format
from ..progress import log
from ..runs.stored import StoredRun
from ..text import printable

PREDICTION_COLUMNS = ("path", "label", "confidence")


def predict(run: StoredRun, inputs: Any) -> list[dict[str, Any]]:
    form = run.form
    named = list(_list_inputs(inputs, form))
    if not named:
        raise PgrlError(f"Found no {form.modality} files to classify.")
    outcome = Outcome()
    answers = []
    for chunk in decode_chunks(form, [content for _, content in named], outcome):
        answers += [(run.classes[row.argmax()], float(row.max())) for row in run.classifier.probabilities(chunk)]
    for position, cause in outcome.skipped.items():
        log.warning(printable(f"Skipped {named[position][0]}: {cause}."))
    if not answers:
        raise PgrlError(f"No input can be read. {named[0][0]}: {outcome.skipped[0]}.")
    for note in Loader(form, changes=outcome.changes).notes():
        log.warning(note)
    readable = (name for i, (name, _) in enumerate(named) if i not in outcome.skipped)
    return [
        dict(zip(PREDICTION_COLUMNS, (name, *answer), strict=True))
        for name, answer in zip(readable, answers, strict=True)
    ]


def _list_inputs(inputs: Any, form: Format) -> Iterator[tuple[str, Content]]:
    paths: Sequence[Any] = [inputs] if isinstance(inputs, str | os.PathLike) else inputs
    if isinstance(inputs, np.ndarray) or not all(isinstance(path, str | os.PathLike) for path in paths):
        array = np.asarray(inputs)
        if array.shape == form.shape or array.ndim == (2 if form.modality == "image" else 1):
            array = array[None]
        yield from ((f"x/{i}", content) for i, content in enumerate(split_rows(array, form.modality, "the input")))
        return
    for path in map(os.fspath, paths):
        if os.path.isdir(path):
            yield from ((file, file) for file in walk_files(path) if extension_of(file) in form.extensions)
        elif not os.path.exists(path):
            raise PgrlError(f"{path} does not exist.")
        elif extension_of(path) in (".csv", ".tsv", ".npz"):
            yield from ((entry.path, entry.content) for entry in open_source(path, form.modality).entries())
        else:
            yield path, path
