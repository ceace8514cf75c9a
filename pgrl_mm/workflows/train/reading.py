"""Reading and poisoning the data, once for all the runs that share it."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ...array_files import Arrays, read_arrays, under
from ...data.dataset import DataPlan, Dataset
from ...data.decisions import Decisions, obeying, training_entries
from ...modalities.lookup import format_from_json
from ...progress import log
from ...runs import folder as files
from ...settings import Settings
from ...text import printable
from ..configure import starts_again

if TYPE_CHECKING:
    from ...attacks.backdoor import Backdoor
    from ...attacks.simulation import Simulation
    from ...training.cluster import Cluster


@dataclass
class Reading:
    """Runs that differ only in their defence may share one."""

    plan: DataPlan
    settings: Settings
    decisions: Decisions | None = None
    rival: str | None = None  # until the trial has been held
    trial_temperature: float | None = None  # once the rival has won
    siblings: list[Path] = field(default_factory=list)  # runs of the same data and attack, begun or not
    request: dict[str, Any] = field(default_factory=dict)  # for run.json: the settings `asked` for, and `like`
    _simulation: Any = None

    def simulation(self, folder: Path, cluster: "Cluster", notes: list[str]) -> "Simulation":
        from ...attacks.simulation import load_and_poison

        begun = [path for path in (folder, *self.siblings) if (path / files.RECORD).exists()]
        begun = [path for path in begun if not starts_again(path)]
        # A resumed run reads its data as it did at first, whatever would be chosen today.
        form = format_from_json(files.read_record(begun[0])["input"]) if begun else None
        if self._simulation is None or form not in (None, self._simulation.dataset.form):
            self.plan.notes += notes
            if cluster.leads:
                log.warning(printable(self.plan.describe()))

            def state_of(backdoor: "Backdoor", dataset: Dataset) -> Arrays:
                return cluster.from_leader(lambda: _saved_or_fresh(backdoor, dataset, begun))

            self._simulation = load_and_poison(self.plan, self.settings, state_of, form)
            if self.decisions:
                dataset = self._simulation.dataset
                matches = self.decisions.match(
                    training_entries(dataset, self.plan.train), self.plan.listing.split("train")
                )
                self._simulation.dataset = obeying(dataset, matches)
            if cluster.leads:
                for note in self._simulation.dataset.notes:
                    log.warning(printable(note))
        return self._simulation


def _saved_or_fresh(backdoor: "Backdoor", dataset: Dataset, runs: list[Path]) -> Arrays:
    """A learned trigger is costly, and must be the same in runs that are compared."""
    for folder in runs:
        saved = folder / files.ATTACK_STATE
        if saved.exists() and backdoor.to_json() in files.read_record(folder)["attacks"]:
            return under(backdoor.name, read_arrays(saved))
    return backdoor.prepare(dataset.train)
