"""From inputs that got a wrong answer to the training samples that taught it."""

from pathlib import Path
from typing import Any

import numpy as np

from ..attacks.backdoor import class_number
from ..data.dataset import Dataset, plan_dataset
from ..data.decisions import Decisions, training_entries
from ..data.decoding import Outcome, decode_chunks
from ..data.samples import Samples
from ..data.sources.in_memory import is_in_memory
from ..data.sources.lookup import SourceLike, source_name
from ..defenses.plus.findings import exhibit
from ..defenses.plus.tracing import trace
from ..errors import PgrlError
from ..files import atomic_folder
from ..modalities.formats import Format
from ..progress import log
from ..reporting.trace import Incident, write_trace
from ..runs import folder as files
from ..runs.stored import StoredRun
from ..settings import IN_MEMORY, NO_TRUSTED, Settings
from ..training.cluster import Cluster
from .choices import choose_network
from .configure import gather_settings
from .describe import describe
from .predict import list_inputs
from .train.reading import Reading


def trace_run(run: StoredRun, inputs: Any, out: Path, label: str | None = None, data: SourceLike | None = None) -> str:
    """`label` stands in for the model's answers, and `data` for the place of the run's data."""
    if data is None and run.settings.data == IN_MEMORY:
        raise PgrlError("This run was trained on data in memory. Pass the same data again, as `data=`.")
    with atomic_folder(out) as scratch:
        names, stored = _read(inputs, run.form, run.settings)
        answers = run.classifier(stored).labels if label is None else [class_number(label, run.classes)] * len(names)
        reading = _reading_of(run, data)
        dataset = reading.simulation(run.path, Cluster(), []).dataset
        if dataset.classes != run.classes:
            raise PgrlError(f"The classes of {reading.plan.source.name} are not those that {run.path} was trained on.")
        if len(dataset.train) != (then := run.record["samples"]["train"]):
            log.warning(f"The data has {len(dataset.train):,} training samples, and had {then:,} in the run.")
        return write_trace(_incident(reading, dataset, Samples(stored, np.array(answers), names), run), scratch, out)


def trace_data(data: SourceLike, label: str, inputs: Any, out: Path, given: dict[str, Any]) -> str:
    """For a model that was trained elsewhere, on the whole training split."""
    with atomic_folder(out) as scratch:
        settings = gather_settings(None, given | {"data": data, "trusted": NO_TRUSTED})
        plan = plan_dataset(settings)
        settings = choose_network(plan, settings.changed(modality=plan.modality))
        plan.train, plan.test, plan.notes = plan.source.split("train"), [], list(plan.source.notes)
        reading = Reading(plan, settings)
        dataset = reading.simulation(scratch, Cluster(), []).dataset
        names, stored = _read(inputs, dataset.form, settings)
        answers = np.full(len(names), class_number(label, dataset.classes))
        return write_trace(_incident(reading, dataset, Samples(stored, answers, names), None), scratch, out)


def _reading_of(run: StoredRun, data: SourceLike | None) -> Reading:
    """The data as the run saw it, with any simulated poison and earlier answers."""
    gone = {role: None for role in ("trusted", "test") if getattr(run.settings, role) == IN_MEMORY}
    settings = run.settings.model_copy(update=gone | ({} if data is None else {"data": source_name(data)}))
    plan = plan_dataset(settings, {"data": data} if data is not None and is_in_memory(data) else None)
    if "test" in gone and not plan.source.split("test", "val"):
        plan.train, plan.test = plan.source.split("train"), []  # nothing was held out
    answered = run.path / files.DECISIONS
    return Reading(plan, settings, Decisions.read(answered) if answered.exists() else None)


def _read(inputs: Any, form: Format, settings: Settings) -> tuple[list[str], np.ndarray]:
    named, outcome = list_inputs(inputs, form, settings), Outcome()
    chunks = list(decode_chunks(form, [content for _, content in named], outcome))
    for position, cause in outcome.skipped.items():
        raise PgrlError(f"Cannot read {named[position][0]}: {cause}.")
    return [name for name, _ in named], np.concatenate(chunks)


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
