"""From inputs that got a wrong answer to the training samples that taught it."""

from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from ..attacks.backdoor import class_number
from ..data.dataset import Dataset, plan_dataset
from ..data.decisions import Decisions, training_entries
from ..data.decoding import Tally, decode_chunks
from ..data.samples import Samples
from ..data.sources.lookup import SourceLike, source_name
from ..defenses.plus.findings import exhibit
from ..defenses.plus.tracing import trace
from ..errors import PgrlError, UnreadableError, name_some
from ..evaluation.answers import Classify
from ..files import atomic_folder
from ..modalities.audio.format import AudioFormat
from ..modalities.formats import Content, Format, Span
from ..progress import log
from ..reporting.trace import Incident, write_trace
from ..runs import folder as files
from ..runs.stored import StoredRun
from ..settings import IN_MEMORY, NO_TRUSTED
from ..training.cluster import Cluster
from .choices import choose_network
from .classifier import classifier_for
from .configure import gather_settings, plan_of
from .describe import describe
from .predict import list_inputs
from .train.reading import Reading
from .windows import classify_windows, cut_windows, events_in

_LONG = 1.5  # times the model's input. Of a shorter recording, `predict`'s own excerpt is traced


def trace_run(run: StoredRun, inputs: Any, out: Path, label: str | None = None, data: SourceLike | None = None) -> str:
    """`label` stands in for the model's answers, and `data` for the place of the run's data."""
    if data is None and run.settings.data == IN_MEMORY:
        raise PgrlError("This run was trained on data in memory. Pass the same data again, as `data=`.")
    with atomic_folder(out) as scratch:
        classify, number = classifier_for(run), None if label is None else class_number(label, run.classes)
        named = list_inputs(inputs, run.form, run.settings)
        if isinstance(run.form, AudioFormat):
            named = [_window_that_answers(run.form, each, classify, number, run.classes) for each in named]
        names, stored = _read(named, run.form)
        answers = classify(stored).labels if number is None else [number] * len(names)
        reading = _reading_of(run, data)
        dataset = reading.simulation(run.path, Cluster(), []).dataset
        if dataset.classes != run.classes:
            raise PgrlError(f"The classes of {reading.plan.listing.name} are not those that {run.path} was trained on.")
        if len(dataset.train) != (then := run.record["samples"]["train"]):
            log.warning(f"The data has {len(dataset.train):,} training samples, and had {then:,} in the run.")
        return write_trace(_incident(reading, dataset, Samples(stored, np.array(answers), names), run), scratch, out)


def trace_data(data: SourceLike, label: str, inputs: Any, out: Path, given: dict[str, Any]) -> str:
    """For a model that was trained elsewhere, on the whole training split."""
    with atomic_folder(out) as scratch:
        settings = gather_settings(None, given | {"data": data, "trusted": NO_TRUSTED})
        plan = plan_dataset(settings)
        settings = choose_network(plan, settings.changed(modality=plan.modality))
        plan.train, plan.test, plan.notes = plan.listing.split("train"), [], list(plan.listing.notes)
        plan.provisional = []
        reading = Reading(plan, settings)
        dataset = reading.simulation(scratch, Cluster(), []).dataset
        names, stored = _read(list_inputs(inputs, dataset.form, settings), dataset.form)
        answers = np.full(len(names), class_number(label, dataset.classes))
        return write_trace(_incident(reading, dataset, Samples(stored, answers, names), None), scratch, out)


def _reading_of(run: StoredRun, data: SourceLike | None) -> Reading:
    """The data as the run saw it, with any simulated poison and earlier answers."""
    plan = plan_of(run, data)
    settings = run.settings if data is None else run.settings.model_copy(update={"data": source_name(data)})
    answered = run.path / files.DECISIONS
    return Reading(plan, settings, Decisions.read(answered) if answered.exists() else None)


def _window_that_answers(
    form: AudioFormat, named: tuple[str, Content], classify: Classify, label: int | None, classes: list[str]
) -> tuple[str, Content]:
    """Of a long recording, the window that is surest of the label, or else of the one answer that it gets."""
    name, content = named
    try:
        windows = classify_windows(form, content, classify)
    except UnreadableError:
        return named  # reading it names the cause
    if np.ptp(windows.spans) <= _LONG * form.seconds:
        return named
    answers = windows.answers
    if label is None:
        found = {answers.labels[event.window] for event in events_in(windows)} or set(answers.labels)
        if len(found) > 1:
            raise PgrlError(
                f"Parts of {name} get the answers {name_some(classes[k] for k in sorted(found))}. "
                "Name the wrong one with --label."
            )
        (label,) = found
    answered = answers.labels == label
    row = np.lexsort((answers.probabilities[:, label], answered & windows.heard, answered))[-1]
    (start, end), part = next(islice(cut_windows(form, content), row, None))
    return name.partition("#t=")[0] + Span(name, start, end).fragment, part


def _read(named: list[tuple[str, Content]], form: Format) -> tuple[list[str], np.ndarray]:
    stored: list[np.ndarray] = []
    for name, content in named:
        stored += decode_chunks(form, [content], outcome := Tally())
        if outcome.skipped:
            raise PgrlError(f"Cannot read {name}: {outcome.skipped[0]}.")
        if isinstance(form, AudioFormat) and outcome.cuts["seconds"] > _LONG * form.seconds:
            raise PgrlError(
                f"{name} is much longer than the data's {form.describe()}, and without a run nothing shows which part "
                "got the answer. Cut that part out."
            )
    return [name for name, _ in named], np.concatenate(stored)


def _incident(reading: Reading, dataset: Dataset, inputs: Samples, run: StoredRun | None) -> Incident:
    pool, seen, features = describe(dataset, inputs, reading.settings, run)
    traced = trace(seen, features, inputs.y)
    groups = [group for group in traced.groups if group.members[0] < pool.untrusted_count]
    return Incident(
        dataset,
        training_entries(dataset, reading.plan.train),
        inputs,
        traced,
        [exhibit(pool, group, groups, traced.likely, flagged=False) for group in groups],
        reading.decisions,
        run,
        reading.settings.data,
    )
