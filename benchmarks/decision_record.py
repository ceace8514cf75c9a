"""Record what a check of pgrl-plus sees, for decision_fit.py: decision_record.py DATA RECORDINGS [SET...]

Each set is surveyed once, with its hub network. A case holds its rows, its labels, and the samples that it changed.
Keep RECORDINGS outside the repository.
"""

import sys
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np
from real_sets import NAMES, SOUNDS, folder_of, with_catch_all

from pgrl_mm.array_files import Arrays, prefixed, write_arrays
from pgrl_mm.attacks.backdoor import aim, build_attacks
from pgrl_mm.attacks.simulation import load_and_poison
from pgrl_mm.catalog import BACKBONES, HUB_DEFAULTS
from pgrl_mm.data.dataset import Dataset
from pgrl_mm.data.samples import Samples
from pgrl_mm.defenses.plus.step1_survey import input_coefficients, survey
from pgrl_mm.errors import PgrlError
from pgrl_mm.networks.network import Network
from pgrl_mm.networks.pretrained import modality_of
from pgrl_mm.seeds import derive_rng
from pgrl_mm.settings import NEXT_CLASS, Settings
from pgrl_mm.training.budget import resolve_budget
from pgrl_mm.training.cluster import Cluster
from pgrl_mm.training.pool import Pool
from pgrl_mm.training.trainer import Trainer
from pgrl_mm.workflows.train.start import plan_reading

FIRST_SEED, CASES = 1000, {"audio": 32, "image": 22}  # poisonings of each set
NAMED = {"audio": ("tone", "adap-tone"), "image": ("pattern", "blend", "adap-blend", "freq", "sig", "wanet")}
COVERED, COVERED_FROM = 6, 50  # further poisonings whose mark is on other classes too, and the offset of their seeds
FEWEST_SAMPLES, SMALL_SET, MOST_SAMPLES, FEWEST_POISONED, TRIGGERED = 400, 1000, 4000, 5, 32


def with_noise(labels: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return np.where(rng.random(len(labels)) < 0.2, rng.integers(labels.max() + 1, size=len(labels)), labels)


class Recorder:
    def __init__(self, data: Path, name: str) -> None:
        self.name, self.kind = name, "audio" if name in SOUNDS else "image"
        settings = Settings(data=str(folder_of(data, name)), backbone=HUB_DEFAULTS[self.kind], trusted="none")
        reading = plan_reading(settings)
        self.dataset: Dataset = load_and_poison(reading.plan, reading.settings).dataset
        self._backbone = BACKBONES.load(settings.backbone)
        self._modality = modality_of(self._backbone, self.dataset.form)
        self._settings = resolve_budget(reading.settings, self._modality, len(self.dataset.train))
        self._network = Network(self._modality, self._backbone, len(self.dataset.classes))

    def describe(self, samples: Samples) -> Arrays:
        rows = np.arange(len(samples))
        pool = Pool.build(self._modality, len(self.dataset.classes), samples, rows, samples.take(rows[:0]))
        with closing(Trainer(pool, self._backbone, self._settings, Cluster())) as trainer:
            surveyed, features = survey(trainer, self._network, True), trainer.features(self._network, rows)
        inputs = input_coefficients(pool, rows)
        return {"features": features, "layers": surveyed.layers, "texture": surveyed.texture, "inputs": inputs}

    def clean_cases(self) -> Iterator[tuple[str, Arrays]]:
        labels, rng = self.dataset.train.y, derive_rng(FIRST_SEED, self.name)
        everything, classes = np.arange(len(labels)), len(self.dataset.classes)
        noisy = with_noise(labels, rng)
        yield "clean", {"rows": everything, "labels": labels}
        yield "clean-part", {"rows": (rows := self._some_rows(rng)), "labels": labels[rows]}
        for variant, changed in (
            ("catch-all", with_catch_all(labels, rng)),
            ("two-classes", rng.permutation(classes)[labels] % 2),
            ("noise", noisy),
        ):
            yield f"clean-{variant}", {"rows": (rows := self._some_rows(rng)), "labels": changed[rows]}
        # Whole sets give more false alarms than parts, and small ones the most.
        rng = derive_rng(FIRST_SEED + 1, self.name)
        whole = labels[rows := np.sort(rng.permutation(len(labels))[:MOST_SAMPLES])]
        for number in range(1 if len(rows) > SMALL_SET else 2):
            yield f"clean-whole-catch-all-{number}", {"rows": rows, "labels": with_catch_all(whole, rng)}
            yield f"clean-whole-noise-{number}", {"rows": rows, "labels": with_noise(whole, rng)}

    def poisoned_case(self, seed: int, covered: bool) -> Arrays:
        """Mostly `random` as it is. Some have one victim, covers, all-to-all, two classes or a named attack."""
        rng, train, classes = derive_rng(seed, self.name), self.dataset.train, self.dataset.classes
        rows, twist = self._some_rows(rng), 11 + seed % 3 if covered else seed % 11
        rate = float(np.exp(rng.uniform(np.log(max(0.003, FEWEST_POISONED / len(rows))), np.log(0.1))))
        relabel = rng.permutation(len(classes)) % 2 if twist == 0 else np.arange(len(classes))
        classes, labels = classes[: relabel.max() + 1], relabel[train.y[rows]]
        changes = {
            1: {"victim": str(rng.choice(classes))},
            2: {"victim": str(rng.choice(classes))},
            3: {"cover_share": 1.0} if seed % 2 else {"target": NEXT_CLASS, "poison_rate": 0.1},
            4: {"attack": str(rng.choice(NAMED[self.kind]))},
            11: {"cover_share": 0.5},
            12: {"cover_share": 1.0},
            13: {"attack": "adap-tone" if self.kind == "audio" else "adap-blend", "poison_rate": max(rate, 0.02)},
        }
        settings = Settings.parse({"attack": "random", "poison_rate": rate, "seed": seed} | changes.get(twist, {}))
        (backdoor,) = aim(build_attacks(settings, self.kind), settings, self.dataset.form, classes, labels)
        groups = backdoor.choose(labels, np.ones(len(rows), bool), settings.poison_rate)
        backdoor.state = backdoor.prepare(train)
        scene = backdoor.scene("train")
        changed, poison = np.concatenate([part for part, _ in groups]), groups[0][0]
        samples, true_labels, start = train.take(rows[changed]), labels.copy(), 0
        for part, group in groups:
            backdoor.stamp(samples, np.arange(start, start := start + len(part)), group.change, scene)
        labels[poison] = backdoor.destinations(labels[poison])
        test = replace(self.dataset.test, y=relabel[self.dataset.test.y])
        aimed = backdoor.attack.victim_mask(test.y, scene) & (backdoor.destinations(test.y) != test.y)
        triggered = backdoor.triggered(test.take(rng.permutation(np.flatnonzero(aimed))[:TRIGGERED]))
        return prefixed("changed", self.describe(samples) | {"rows": changed}) | {
            "rows": rows,
            "labels": labels,
            "true_labels": true_labels,
            "poison": poison,
            "triggered": self.describe(triggered)["features"],
            "wanted": backdoor.destinations(triggered.y),
            "form": np.array(f"{backdoor.attack.describe_form() or backdoor.name} ({twist})"),
        }

    def _some_rows(self, rng: np.random.Generator) -> np.ndarray:
        most = min(len(self.dataset.train), MOST_SAMPLES)
        count = max(FEWEST_SAMPLES, round(most * np.exp(rng.uniform(np.log(0.3), 0))))
        return np.sort(rng.permutation(len(self.dataset.train))[:count])


def record(data: Path, folder: Path) -> None:
    recorder = Recorder(data, folder.name)
    folder.mkdir(parents=True, exist_ok=True)
    if not (folder / "set.npz").exists():
        write_arrays(folder / "set.npz", recorder.describe(recorder.dataset.train))
    for name, case in recorder.clean_cases():
        write_arrays(folder / f"case-{name}.npz", case)
    first = FIRST_SEED + 100 * NAMES.index(folder.name)
    for seed in (first + n for n in (*range(CASES[recorder.kind]), *range(COVERED_FROM, COVERED_FROM + COVERED))):
        try:
            if not (path := folder / f"case-{seed}.npz").exists():
                write_arrays(path, recorder.poisoned_case(seed, covered=seed >= first + COVERED_FROM))
        except PgrlError as error:  # such as a victim class with too few samples
            print(f"{folder.name}, seed {seed}: {error}")


if __name__ == "__main__":
    if len(sys.argv) < 3:
        sys.exit(__doc__)
    for name in sys.argv[3:] or NAMES:
        record(Path(sys.argv[1]), Path(sys.argv[2], name))
