"""The whole runs behind docs/results.md: suite.py DATA PART:SET:SEED...

DATA holds one folder for each set. A part is `backdoor`, a small network's name, or a form of clean data such as
`clean`, `2-classes` or `blanks`. Settings are the defaults, but that the defence does without the edits that resemble
the attack. Finished cases are skipped.
"""

import logging
import sys
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import soundfile
from PIL import Image

from benchmarks.draws import draw, edits_like, kind_of
from benchmarks.real_sets import clean_variants, trusted_rows
from benchmarks.results.default_defence import CLEAN, LEDGER, ONE_SOURCE
from pgrl_mm.attacks.backdoor import CLEAN as UNCHANGED
from pgrl_mm.attacks.simulation import Simulation
from pgrl_mm.data.dataset import DataPlan, plan_dataset
from pgrl_mm.data.listing import Entry
from pgrl_mm.data.loading import class_names
from pgrl_mm.reporting.advice import advice_from
from pgrl_mm.reporting.results import TOOK, Row
from pgrl_mm.runs.stored import StoredRun
from pgrl_mm.seeds import derive_rng
from pgrl_mm.settings import Settings
from pgrl_mm.training.cluster import Cluster
from pgrl_mm.workflows.describe import describe
from pgrl_mm.workflows.train.start import plan_reading, start

BLANKS = 10


class Runs:
    """Several runs on one reading of the data. They are kept in `scratch`."""

    def __init__(self, settings: Settings, scratch: Path) -> None:
        self.settings, self.reading, self._scratch = settings, plan_reading(settings), scratch

    @property
    def truth(self) -> Simulation:
        return self.reading.simulation(self._scratch, Cluster(), [])

    def run(self, name: str, defense: str, trusted: np.ndarray | None = None) -> StoredRun:
        """`trusted` are rows of the training set."""
        truth, reading = self.truth, self.reading
        if trusted is not None:
            data, verified = truth.dataset, np.isin(np.arange(len(truth.roles)), trusted)
            data = replace(data, trusted=data.train.take(trusted), verified_labels=np.where(verified, data.train.y, -1))
            plan = replace(reading.plan, draws_trusted=True)
            reading = replace(reading, plan=plan, _simulation=replace(truth, dataset=data))
        skipped = [name for each in truth.backdoors for name in edits_like(each.name, each.attack.recorded())]
        own = {"skip_edits": skipped} if defense == "pgrl-plus" else {}
        settings = self.settings.changed(defense=defense, defense_settings=own)
        return start(settings, self._scratch / name, reading=reading, oracle=name == "oracle")

    def figures(self, name: str, defense: str, trusted: np.ndarray | None = None) -> Row:
        """The advice is that from the training data alone, since a user has no known trigger to try."""
        metrics = self.run(name, defense, trusted).metrics
        found = {key: metrics[key] for key in ("acc", "asr", "fpr", "suspects")}
        found |= {"advice": advice_from(metrics["verdict"]).word} if metrics["verdict"] else {}
        return {f"{name}_{key}": value for key, value in found.items() if value is not None}

    def trusted(self, features: np.ndarray | None = None) -> np.ndarray:
        rng = derive_rng(self.settings.seed, "trusted rows")
        return trusted_rows(self.truth.dataset.train.y, self.truth.roles == UNCHANGED, rng, features)

    def features(self) -> np.ndarray:
        data = self.truth.dataset
        return describe(data, data.test.take(np.arange(1)), self.reading.settings, None)[1].features


def numbered(entries: list[Entry]) -> tuple[list[str], np.ndarray]:
    classes = class_names([entry.label for entry in entries])
    return classes, np.array([classes.index(entry.label) for entry in entries])


def reshape(plan: DataPlan, part: str, seed: int, scratch: Path) -> None:
    rng, (classes, labels) = derive_rng(seed, part), numbered(plan.train)
    if part == "blanks":
        if plan.modality == "audio":
            soundfile.write(path := scratch / "blank.wav", np.zeros(16_000), 16_000)
        else:
            Image.new("RGB", (128, 128)).save(path := scratch / "blank.png")
        label = str(rng.choice(classes))
        plan.train = plan.train + [Entry(f"blank-{i}", label, str(path)) for i in range(BLANKS)]
        return
    rows, merged = clean_variants(labels, rng)[part]
    plan.train, plan.test = (
        [entry._replace(label=classes[merged[classes.index(entry.label)]]) for entry in entries]
        for entries in ([plan.train[row] for row in rows], plan.test)
    )


def measure_clean(settings: Settings, part: str, scratch: Path) -> Row:
    runs = Runs(settings, scratch)
    reshape(runs.reading.plan, part, settings.seed, scratch)
    row = {"tests": len(runs.truth.dataset.test)} | runs.figures("none", "none") | runs.figures("alone", "pgrl-plus")
    row |= runs.figures("trusted", "pgrl-plus", runs.trusted())
    if part in ONE_SOURCE:
        row |= runs.figures("narrow", "pgrl-plus", runs.trusted(runs.features()))
    return row | (runs.figures("pgrl", "pgrl", runs.trusted()) if part == "clean" else {})


def attacked(settings: Settings, scratch: Path) -> Settings:
    """With the backdoor that the seed draws."""

    def hardness() -> np.ndarray:
        clean = Runs(settings.changed(backbone=None), scratch)
        misfit = {row["path"]: row["score"] for row in clean.run("clean", "none").suspects}
        return np.array([misfit[path] for path in clean.truth.dataset.train.paths])

    plan = plan_dataset(settings)
    classes, labels = numbered(plan.train)
    return settings.changed(**draw(Path(str(settings.data)), plan.modality, labels, classes, settings.seed, hardness))


def measure_backdoor(settings: Settings, scratch: Path) -> Row:
    runs = Runs(attacked(settings, scratch), scratch)
    (backdoor,) = runs.truth.backdoors
    row: dict[str, Any] = {"kind": kind_of(settings.seed), "form": backdoor.attack.describe_form() or backdoor.name}
    row["true_labels"] = int((runs.truth.true_labels == runs.truth.dataset.train.y).all())
    row |= {"rate": runs.settings.poison_rate} | runs.figures("none", "none")
    if row["none_asr"] < TOOK or (row := row | runs.figures("oracle", "none"))["oracle_asr"] >= TOOK:
        return row
    row |= runs.figures("alone", "pgrl-plus")
    if settings.backbone is None:
        row |= runs.figures("trusted", "pgrl-plus", runs.trusted()) | runs.figures("pgrl", "pgrl", runs.trusted())
    return row


if __name__ == "__main__":
    if len(sys.argv) < 3:
        sys.exit(__doc__)
    logging.getLogger("pgrl_mm").setLevel(logging.ERROR)
    for part, name, seed in (word.split(":") for word in sys.argv[2:]):
        if not LEDGER.has(part, name, seed):
            backbone = None if part in (*CLEAN, "backdoor") else part
            base = Settings(data=str(Path(sys.argv[1], name)), seed=int(seed), trusted="none", backbone=backbone)
            with tempfile.TemporaryDirectory() as folder:
                found = (
                    measure_clean(base, part, Path(folder)) if part in CLEAN else measure_backdoor(base, Path(folder))
                )
            LEDGER.add(part, name, seed, **found)
