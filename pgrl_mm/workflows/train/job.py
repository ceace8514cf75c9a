"""The main job: read, poison if asked, train under a defence, and write the run folder."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...array_files import Arrays, prefixed, read_arrays, under, write_arrays
from ...attacks.backdoor import POISON, Backdoor
from ...attacks.simulation import Simulation, load_and_poison
from ...backend import keras
from ...catalog import DEFENSES
from ...data.dataset import Dataset, Plan, require_trusted_classes
from ...data.sources.poisoned_copy import poisoned_paths
from ...defenses.base import Defended, Defense
from ...errors import PgrlError
from ...evaluation.inference import Classifier
from ...evaluation.metrics import detection_metrics, model_metrics
from ...files import write_json
from ...modalities.formats import Format
from ...modalities.lookup import format_from_json, modality_for
from ...progress import log
from ...reporting.verdict import verdict_record
from ...runs import folder as files
from ...runs.model_file import save_model
from ...settings import Settings
from ...text import printable, write_table
from ...training.budget import resolve_budget
from ...training.cluster import Cluster
from ...training.pool import Pool
from ...training.trainer import Trainer
from ..evaluate import triggered_tests
from .backbone import open_backbone
from .judgement import Judgement, judge_training_set, write_suspects
from .record import check_resumable, make_record
from .review import save_review_data


@dataclass
class Job:
    settings: Settings
    plan: Plan
    folder: Path
    cluster: Cluster
    own_backbone: Any = None
    attack_from: Path | None = None

    def run(self) -> None:
        with keras.device(str(self.cluster.device)):
            defense = self._build_defense()
            backbone, backbone_notes = open_backbone(self.settings, self.own_backbone)
            self.plan.notes += backbone_notes
            simulation = load_and_poison(self.plan, self.settings, self._attack_state, self._recorded_format())
            dataset = simulation.dataset
            # The run that lends its attack has read the same data, and has given these notes.
            if self.cluster.leads and self.attack_from in (None, self.folder):
                for note in dataset.notes:
                    log.warning(printable(note))
            if DEFENSES[self.settings.defense].needs_trusted:
                require_trusted_classes(dataset)
            untrusted = np.flatnonzero(dataset.verified_labels < 0)
            if len(untrusted) < 2:
                raise PgrlError("The trusted set takes up all training samples. Add data, or lower trusted_per_class.")
            modality = modality_for(dataset.form)
            settings = resolve_budget(self.settings, modality, len(dataset.train))
            settings = settings.changed(defense_settings=defense.model_dump(mode="json"))
            if not self.cluster.from_leader(lambda: self._begin(settings, simulation)):
                return

            pool = Pool.build(modality, len(dataset.classes), dataset.train, untrusted, dataset.trusted)
            trainer = Trainer(pool, backbone, settings, self.cluster, self.folder / files.CHECKPOINT)
            try:
                defended = defense.fit(trainer)
            finally:
                trainer.close()
            times = trainer.times()
            judgement = judge_training_set(trainer, defended, dataset)
            self.cluster.from_leader(lambda: self._finish(simulation, trainer, defended, judgement, times))

    def _recorded_format(self) -> Format | None:
        """A resumed run reads its data as it did at first, whatever would be chosen today."""
        if not (self.folder / files.RECORD).exists():
            return None
        return format_from_json(files.read_record(self.folder)["input"])

    def _build_defense(self) -> Defense:
        name = self.settings.defense
        defense = DEFENSES.load(name).parse(
            DEFENSES.own_settings(name, self.settings.defense_settings), f"{name} setting"
        )
        if self.cluster.size > 1 and not defense.distributed:
            raise PgrlError(f"The defence {name} cannot run on several processes. Start it without torchrun.")
        return defense

    def _attack_state(self, backdoor: Backdoor, dataset: Dataset) -> Arrays:
        def saved_or_fresh() -> Arrays:
            for folder in filter(None, (self.folder, self.attack_from)):
                saved = folder / files.ATTACK_STATE
                if saved.exists() and backdoor.to_json() in files.read_record(folder)["attacks"]:
                    return under(backdoor.name, read_arrays(saved))
            return backdoor.prepare(dataset.train)

        return self.cluster.from_leader(saved_or_fresh)

    def _begin(self, settings: Settings, simulation: Simulation) -> bool:
        """Record the run, or check it against its record. False if it has already finished."""
        record = make_record(settings, simulation, self.cluster.size)
        if (self.folder / files.RECORD).exists():
            check_resumable(self.folder, files.read_record(self.folder), record)
            if (self.folder / files.METRICS).exists():
                return False
        write_json(self.folder / files.RECORD, record)
        if simulation.backdoors:
            states = [prefixed(backdoor.name, backdoor.state) for backdoor in simulation.backdoors]
            write_arrays(self.folder / files.ATTACK_STATE, {k: v for state in states for k, v in state.items()})
        if simulation.dataset.skipped:
            write_table(self.folder / files.SKIPPED, ("split", "path", "cause"), simulation.dataset.skipped)
        return True

    def _finish(
        self,
        simulation: Simulation,
        trainer: Trainer,
        defended: Defended,
        judgement: Judgement,
        times: dict[str, float],
    ) -> None:
        dataset = simulation.dataset
        model = defended.network.deployable()
        save_model(model, self.folder / files.MODEL)
        write_suspects(self.folder / files.SUSPECTS, dataset, judgement)
        columns = list(dict.fromkeys(column for row in trainer.history for column in row))
        write_table(self.folder / files.HISTORY, columns, trainer.history)
        save_review_data(self.folder / files.REVIEW, trainer, defended.network, dataset, judgement)

        triggered = triggered_tests(simulation.backdoors, dataset.test, self.plan.source, dataset.form, dataset.classes)
        poisoned = self._poison_mask(simulation)
        judged = dataset.verified_labels < 0
        metrics = {
            **model_metrics(Classifier(model, dataset.form), dataset.classes, dataset.test, triggered),
            **detection_metrics(
                judgement.suspect[judged] if defended.verdicts else None,
                None if poisoned is None else poisoned[judged],
            ),
            "suspects": int(judgement.suspect.sum()) if defended.verdicts else None,
            "verdict": verdict_record(defended.findings, dataset.classes),
            **times,
        }
        write_json(self.folder / files.METRICS, metrics)
        (self.folder / files.CHECKPOINT).unlink(missing_ok=True)

    def _poison_mask(self, simulation: Simulation) -> np.ndarray | None:
        listed = poisoned_paths(self.plan.source)
        if listed is None and not self.settings.simulated:
            return None
        in_manifest = np.array([path in (listed or ()) for path in simulation.dataset.train.paths])
        return in_manifest | (simulation.roles == POISON)
