"""Evaluating a finished run, on its own test set or another."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

from ..array_files import read_arrays, under
from ..attacks.backdoor import Backdoor, aim, build_attacks
from ..catalog import NO_ATTACK
from ..data.listing import Entry, Listing
from ..data.loading import Loader
from ..data.samples import Samples
from ..data.sources.lookup import SourceLike, open_source, source_name
from ..data.sources.poisoned_copy import triggered_sets
from ..errors import PgrlError
from ..evaluation.metrics import Triggered, model_metrics
from ..modalities.formats import Format
from ..progress import log
from ..runs.folder import ATTACK_STATE
from ..runs.stored import StoredRun
from ..settings import IN_MEMORY, NEXT_CLASS
from ..text import printable
from .classifier import classifier_for
from .configure import plan_of

_OTHER_SPLIT = (
    "The test set has {now:,} samples, but had {then:,} in the run. The data or its split has changed, so the model "
    "may have been trained on some of them, and accuracy may be too high."
)


class Tests(NamedTuple):
    ordinary: Samples
    triggered: Callable[[], Iterator[Triggered]]  # one set at a time, since each is as large as the ordinary one
    skipped: list[dict[str, str]]


def triggered_tests(
    backdoors: Sequence[Backdoor], test: Samples, source: Listing, form: Format, classes: list[str]
) -> Iterator[Triggered]:
    """The simulated attacks' test sets, then those that a poisoned copy brings along."""
    for backdoor in backdoors:
        yield Triggered(backdoor.name, backdoor.target, backdoor.triggered(test))
    for stored in triggered_sets(source):
        if stored.target in (*classes, NEXT_CLASS):
            samples = Loader(form).load(stored.entries, "triggered", classes)
            yield Triggered(stored.attack, classes.index(stored.target) if stored.target in classes else None, samples)


def evaluate_run(
    run: StoredRun,
    data: SourceLike | None = None,
    attack: str | None = None,
    target: str | None = None,
    attack_settings: dict[str, Any] | None = None,
    model_of: StoredRun | None = None,
    device: str = "auto",
) -> dict[str, Any]:
    """Return the metrics of the model on a test set. `model_of` puts another run's model to this run's test."""
    classify = classifier_for(model_of or run, device)
    tests = load_tests(run, data, attack, target, attack_settings)
    metrics = model_metrics(classify, run.classes, tests.ordinary, tests.triggered())
    return metrics | {"skipped": tests.skipped}


def load_tests(
    run: StoredRun,
    data: SourceLike | None = None,
    attack: str | None = None,
    target: str | None = None,
    attack_settings: dict[str, Any] | None = None,
) -> Tests:
    settings, form = run.settings, run.form
    own = data is None or (source_name(data) == settings.data != IN_MEMORY and settings.test is None)
    if data is None and IN_MEMORY in (settings.data, settings.test):
        raise PgrlError("This run's data was in memory, and was not kept. Pass labelled test samples as `data=`.")
    if own or data is None:
        plan = plan_of(run)
        source, entries, train = plan.listing, plan.test, plan.train
    else:
        source = open_source(data, settings.for_new_data())
        entries = source.split("test", "val") or _held_out(run, source.entries()) or source.entries()
        train = source.split("train") or entries
    loader = Loader(form, settings.max_unreadable)
    test = loader.load(entries, "test", run.classes)
    then = run.record["samples"]["test"]
    moved = [_OTHER_SPLIT.format(now=len(test), then=then)] if own and len(test) != then else []
    for note in source.notes + loader.notes() + moved:
        log.warning(printable(note))

    saved = run.record["attacks"]
    if attack is not None:
        saved = [record for record in saved if record["name"] == attack]
    elif target or attack_settings:
        raise PgrlError("A target or an attack setting needs an attack. Add --attack NAME.")
    if attack in (None, NO_ATTACK) or (saved and target in (None, saved[0]["target"]) and not attack_settings):
        states = read_arrays(run.path / ATTACK_STATE) if saved else {}
        backdoors = [Backdoor.from_json(r, form, run.classes, under(r["name"], states)) for r in saved]
    else:
        backdoors = [_new_backdoor(run, train, attack=attack, target=target, attack_settings=attack_settings or {})]
    return Tests(test, partial(triggered_tests, backdoors, test, source, form, run.classes), loader.skipped)


def _held_out(run: StoredRun, entries: list[Entry]) -> list[Entry]:
    """If these are the run's own files in another place, those that it was not trained on."""
    paths = set(run.record.get("held_out") or ())
    found = [entry for entry in entries if entry.file and entry.path in paths]
    return found if len(found) == len(paths) and len(entries) >= run.record["samples"]["train"] else []


def _new_backdoor(run: StoredRun, train: list[Entry], **changes: Any) -> Backdoor:
    """An attack that the run did not save. With the same seed and data, it is the one another run got."""
    settings = run.settings.changed(**changes)
    samples = Loader(run.form, settings.max_unreadable).load(train, "training", run.classes)
    (backdoor,) = aim(build_attacks(settings, run.form.modality), settings, run.form, run.classes, samples.y)
    backdoor.attack.adapt_format(run.form, may_change=False)
    backdoor.state = backdoor.prepare(samples)
    return backdoor
