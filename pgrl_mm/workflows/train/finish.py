"""Writing a trained model, its figures and its lists into the run folder."""

from contextlib import closing
from functools import partial
from itertools import compress
from pathlib import Path

import numpy as np

from ...attacks.backdoor import POISON
from ...attacks.simulation import Simulation
from ...data.dataset import Dataset
from ...data.decisions import training_entries
from ...data.sources.poisoned_copy import poisoned_paths
from ...defenses.base import Defended
from ...evaluation.answers import Classify
from ...evaluation.familiarity import fit_familiarity
from ...evaluation.inference import Classifier, with_cached_features
from ...evaluation.metrics import detection_metrics, model_metrics
from ...files import write_json
from ...networks.flags import Familiarity, Flagger
from ...networks.probe import Probe
from ...reporting.advice import advice_when_trained, stamped
from ...reporting.verdict import verdict_record
from ...runs import folder as files
from ...runs.flag_file import write_flags
from ...runs.model_file import save_model
from ...text import write_table
from ...training.trainer import Trainer
from ..evaluate import triggered_tests
from .calibration import calibrate
from .judgement import Judgement, write_suspects
from .questions import Questions, near_duplicates
from .reading import Reading
from .review import save_review_data

_FEW_TESTS = 100  # independent samples; below this, one of them moves the accuracy by over a point


def finish(
    folder: Path,
    reading: Reading,
    simulation: Simulation,
    trainer: Trainer,
    defended: Defended,
    judgement: Judgement,
    times: dict[str, float],
) -> None:
    """Write every file that a finished run has. metrics.json comes last."""
    dataset, record = simulation.dataset, files.read_record(folder)
    calibrated = calibrate(trainer, defended.network, reading.plan, dataset, record["trial_temperature"])
    model = defended.network.deployable()
    save_model(model, folder / files.MODEL)
    write_suspects(folder / files.SUSPECTS, dataset, judgement)
    columns = list(dict.fromkeys(column for row in trainer.history for column in row))
    write_table(folder / files.HISTORY, columns, trainer.history)
    pairs = near_duplicates(trainer.pool, dataset)
    questions = Questions(dataset, training_entries(dataset, reading.plan.train)).save(folder, defended, pairs)
    with closing(trainer.on(trainer.pool)) as alone:  # the other processes of a distributed run have finished
        save_review_data(folder / files.REVIEW, alone, defended, dataset, judgement, questions)
        flagger = Flagger(defended.flags, _familiarity(alone, defended))
    write_flags(folder / files.FLAGS, flagger)
    leaked = np.isin(len(dataset.train) + np.arange(len(dataset.test)), pairs[:, 1])

    triggered = triggered_tests(simulation.backdoors, dataset.test, reading.plan.listing, dataset.form, dataset.classes)
    poisoned = poison_mask(reading, simulation)
    judged = dataset.verified_labels < 0
    pool_paths = [*compress(dataset.train.paths, dataset.judged), *dataset.trusted.paths]
    exact = Classifier(model, dataset.form, flagger)
    classify: Classify = exact
    if isinstance(defended.network, Probe):
        classify = partial(with_cached_features, exact, trainer, defended.network)
    verdict = verdict_record(defended.findings, dataset.classes, pool_paths, defended.groups)
    notes = [note.format(*map(repr, dataset.classes)) for note in defended.notes]
    metrics = {
        "verdict": verdict and verdict | {"notes": notes},
        **model_metrics(classify, dataset.classes, dataset.test, triggered, leaked),
        **detection_metrics(
            judgement.suspect[judged] if defended.verdicts else None,
            None if poisoned is None else poisoned[judged],
        ),
        "suspects": int(judgement.suspect.sum()) if defended.verdicts else None,
        "blank_inputs": dataset.blank_share,
        "calibrated": calibrated,
        **times,
    }
    metrics["acc_cross_validated"] = _cross_validated(metrics["acc"], trainer, dataset)
    write_json(folder / files.METRICS, stamped(metrics, advice_when_trained(metrics, record)))
    (folder / files.CHECKPOINT).unlink(missing_ok=True)


def _cross_validated(accuracy: float | None, trainer: Trainer, dataset: Dataset) -> float | None:
    """A small test set that we drew is pooled with the training samples, each judged by a head without it."""
    left_out = trainer.history[-1].get("left_out_acc") if trainer.history else None
    if left_out is None or not (dataset.held_out and 0 < (dataset.test_groups or len(dataset.test)) < _FEW_TESTS):
        return None
    return float(np.average([left_out, accuracy], weights=[len(dataset.train), len(dataset.test)]))


def _familiarity(trainer: Trainer, defended: Defended) -> Familiarity | None:
    """Without the suspects, so that an input with their trigger may be unfamiliar."""
    pool, network = trainer.pool, defended.network
    top = network.widths[0] if isinstance(network, Probe) else 0
    rows = np.delete(pool.everything, np.flatnonzero(defended.verdicts.suspect) if defended.verdicts else [])
    return fit_familiarity(partial(trainer.features, network), rows, pool.subjects, top)


def poison_mask(reading: Reading, simulation: Simulation) -> np.ndarray | None:
    """Which training samples are poison, or None if that is not known."""
    listed = poisoned_paths(reading.plan.listing)
    if listed is None and not reading.settings.simulated:
        return None
    in_manifest = np.array([path in (listed or ()) for path in simulation.dataset.train.paths])
    return in_manifest | (simulation.roles == POISON)
