"""The main job: read, poison if asked, train under a defence, and write the run folder."""

from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...array_files import prefixed, write_arrays
from ...attacks.simulation import Simulation
from ...backbones import BACKBONES, HUB_DEFAULTS
from ...backend import keras
from ...catalog import DEFENSES
from ...data.dataset import Dataset, require_trusted_classes
from ...defenses.base import Defended, Defense
from ...errors import PgrlError
from ...files import write_json
from ...networks import hub
from ...networks.network import Backbone
from ...networks.pretrained import Pretrained, modality_of
from ...progress import log
from ...runs import folder as files
from ...settings import RANDOM_TRUSTED, Settings
from ...text import write_table
from ...training.budget import resolve_budget
from ...training.cluster import Cluster
from ...training.devices import choose_precision
from ...training.plain import train_ordinarily
from ...training.trainer import Trainer
from ..choices import network_note
from .backbone import open_backbone, review_backbone
from .finish import finish, poison_mask
from .judgement import judge_training_set
from .pools import pool_of, with_reference, without_accused
from .reading import Reading
from .record import check_resumable, make_record
from .trial import run_trial

_WITHOUT_REFERENCE = (
    "The hub's weights are not at hand, so a network that is trained on this data stands in to judge its "
    "labels. It is weaker, and takes longer. Run once with a connection to huggingface.co to get the published one."
)


@dataclass
class Job:
    settings: Settings
    reading: Reading
    folder: Path
    cluster: Cluster
    own_backbone: Any = None
    oracle: bool = False  # leave the known poison out

    def run(self) -> None:
        with keras.device(str(self.cluster.device)):
            defense = self._build_defense()
            backbone, notes = open_backbone(self.settings, self.own_backbone)
            simulation = self.reading.simulation(self.folder, self.cluster, notes)
            if not defense.repairs_answers:
                simulation = replace(simulation, dataset=without_accused(simulation.dataset))
            dataset = simulation.dataset
            if DEFENSES[self.settings.defense].needs_trusted:
                require_trusted_classes(dataset)
            if dataset.judged.sum() < 2:
                raise PgrlError("The trusted set takes up all training samples. Add data, or lower trusted_per_class.")
            if isinstance(backbone, Pretrained) and self._loses_its_trial(backbone, dataset):
                backbone, _ = open_backbone(self.settings, None)
            modality = modality_of(backbone, dataset.form)
            reference = self.cluster.from_leader(lambda: _reference_name(defense, backbone, dataset))
            settings = resolve_budget(self.settings, modality, len(dataset.train)).changed(
                defense_settings=defense.model_dump(mode="json"),
                precision=choose_precision(self.settings.precision, self.cluster.device),
            )
            notes = [_WITHOUT_REFERENCE] * (defense.wants_reference and reference is None)
            notes += review_backbone(backbone, modality)
            if not self.cluster.from_leader(lambda: self._begin(settings, simulation, notes)):
                return

            drawn = settings.trusted == RANDOM_TRUSTED and settings.data is not None and not settings.simulated
            pool = replace(pool_of(dataset, modality), is_verified=not drawn)
            if reference:
                pool = with_reference(
                    pool, BACKBONES.load(reference).with_settings(0, None, settings.enlarge_to), dataset
                )
            with closing(Trainer(pool, backbone, settings, self.cluster, self.folder / files.CHECKPOINT)) as trainer:
                defended = self._train_oracle(trainer, simulation) if self.oracle else defense.fit(trainer)
                times = trainer.times()
                judgement = judge_training_set(trainer, defended, dataset)
                self.cluster.from_leader(
                    partial(finish, self.folder, self.reading, simulation, trainer, defended, judgement, times)
                )

    def _loses_its_trial(self, frozen: Pretrained, dataset: Dataset) -> bool:
        """Runs that share the reading get the same network."""
        rival, self.reading.rival = self.reading.rival, None
        if rival is None:
            return False
        trial = partial(run_trial, self.settings, frozen, rival, dataset, self.cluster)
        winner, note, self.reading.trial_temperature = self.cluster.from_leader(trial)
        if winner:
            outdated = network_note(self.settings, dataset.form.modality)
            dataset.notes[:] = [line for line in dataset.notes if line != outdated]
            self.settings, self.reading.settings = (
                each.changed(**winner) for each in (self.settings, self.reading.settings)
            )
        if note:
            dataset.notes.append(note)
        if note and self.cluster.leads:
            log.warning(note)
        return winner is not None

    def _train_oracle(self, trainer: Trainer, simulation: Simulation) -> Defended:
        poisoned = poison_mask(self.reading, simulation)
        if poisoned is None:
            raise PgrlError("The oracle needs to know the poison. Name an attack, or use a copy that `poison` wrote.")
        poison = np.flatnonzero(poisoned[simulation.dataset.judged])
        benign = np.delete(trainer.pool.everything, poison)
        network = trainer.network("main", rows=benign)
        train_ordinarily(trainer, "train", network, benign)
        return Defended(network)

    def _build_defense(self) -> Defense:
        name = self.settings.defense
        defense = DEFENSES.load(name).parse(
            DEFENSES.own_settings(name, self.settings.defense_settings), f"{name} setting"
        )
        if self.cluster.size > 1 and not defense.distributed:
            raise PgrlError(f"The defence {name} cannot run on several processes. Start it without torchrun.")
        return defense

    def _begin(self, settings: Settings, simulation: Simulation, notes: list[str]) -> bool:
        """Record the run, or check it against its record. False if it has already finished."""
        record = make_record(settings, simulation, self.cluster.size, notes, self.oracle, self.reading.request)
        record["trial_temperature"] = self.reading.trial_temperature
        if (self.folder / files.RECORD).exists():
            check_resumable(self.folder, earlier := files.read_record(self.folder), record)
            # A resumed run holds no trial, so the trial's temperature and note come from the first start.
            record["trial_temperature"] = earlier.get("trial_temperature")
            record["notes"] = list(dict.fromkeys(earlier.get("notes", []) + record["notes"]))
            if (self.folder / files.METRICS).exists():
                return False
        for note in notes:
            log.warning(note)
        write_json(self.folder / files.RECORD, record)
        if self.reading.decisions:
            write_json(self.folder / files.DECISIONS, self.reading.decisions.to_json())
        if simulation.backdoors:
            states = [prefixed(backdoor.name, backdoor.state) for backdoor in simulation.backdoors]
            write_arrays(self.folder / files.ATTACK_STATE, {k: v for state in states for k, v in state.items()})
        if simulation.dataset.skipped:
            write_table(self.folder / files.SKIPPED, ("split", "path", "cause"), simulation.dataset.skipped)
        return True


def _reference_name(defense: Defense, backbone: Backbone, dataset: Dataset) -> str | None:
    """Empty if the run's own network is frozen and published, and so serves."""
    if not defense.wants_reference or (isinstance(backbone, Pretrained) and not backbone.fine_tune):
        return ""
    name = HUB_DEFAULTS[dataset.form.modality]
    return name if hub.is_at_hand(name) else None
