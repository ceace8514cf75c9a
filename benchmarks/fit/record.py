"""Record what the audit sees, for replay.py: record.py DATA RECORDINGS [SET...]

A shortened draw of each set goes through its hub network once. A case holds its labels, and the samples that it
changed. Keep RECORDINGS outside the repository.
"""

import sys
from contextlib import closing
from pathlib import Path

import numpy as np

from benchmarks.draws import draw, edits_like
from benchmarks.real_sets import DEVELOPMENT, PICTURES
from pgrl_mm.array_files import Arrays, prefixed, read_arrays, write_arrays
from pgrl_mm.attacks.backdoor import aim, build_attacks
from pgrl_mm.attacks.simulation import load_and_poison
from pgrl_mm.backbones import BACKBONES, HUB_DEFAULTS
from pgrl_mm.data.samples import Samples
from pgrl_mm.defenses.plus.observe import features_for_audit, texture_of
from pgrl_mm.errors import PgrlError
from pgrl_mm.networks.pretrained import modality_of
from pgrl_mm.networks.probe import build_network
from pgrl_mm.seeds import derive_rng
from pgrl_mm.settings import Settings
from pgrl_mm.training.budget import resolve_budget
from pgrl_mm.training.cluster import Cluster
from pgrl_mm.training.head import Head
from pgrl_mm.training.pool import Pool
from pgrl_mm.training.ridge import one_hot
from pgrl_mm.training.trainer import Trainer
from pgrl_mm.workflows.train.start import plan_reading

FIRST_SEED, CASES = 1200, {"audio": 24, "image": 18}  # poisonings of each set
SAMPLES, TESTS, TRIGGERED, EDITS = {"audio": 1000, "image": 850}, 250, 40, 272


class Recorder:
    def __init__(self, data: Path) -> None:
        self.data, self.kind = data, "image" if data.name in PICTURES else "audio"
        reading = plan_reading(Settings(data=str(data), backbone=HUB_DEFAULTS[self.kind], trusted="none"))
        plan, rng = reading.plan, derive_rng(FIRST_SEED, data.name)
        plan.train, plan.test = (
            [part[row] for row in np.sort(rng.permutation(len(part))[:most])]
            for part, most in ((plan.train, SAMPLES[self.kind]), (plan.test, TESTS))
        )
        self.dataset = load_and_poison(plan, reading.settings).dataset
        self._backbone = BACKBONES.load(HUB_DEFAULTS[self.kind])
        self._modality = modality_of(self._backbone, self.dataset.form)
        self._settings = resolve_budget(reading.settings, self._modality, len(self.dataset.train))
        self._network = build_network(self._modality, self._backbone, len(self.dataset.classes))

    def describe(self, stored: np.ndarray, *kept: str) -> Arrays:
        samples, rows = Samples(stored, np.zeros(len(stored), int), []), np.arange(len(stored))
        pool = Pool.build(self._modality, len(self.dataset.classes), samples, rows, samples.take(rows[:0]))
        with closing(Trainer(pool, self._backbone, self._settings, Cluster())) as trainer:
            features = features_for_audit(trainer, self._network)
        found = {
            "features": features.astype(np.float16),
            "texture": texture_of(pool),
            "views": np.array(self._modality.searched(pool.x)) if self.kind == "audio" else rows,
            "samples": np.array(stored),
        }
        return {name: found[name] for name in kept or found}

    def whole_set(self) -> Arrays:
        train, test, rng = self.dataset.train, self.dataset.test, np.random.default_rng(0)
        rows, effects = np.sort(rng.permutation(len(train))[:EDITS]), list(self._modality.effects)
        names = rng.permutation(np.resize(effects, len(rows)))
        edits = self.describe(self._modality.edited(train.x[rows], names, rng), "features", "texture")
        return (
            self.describe(train.x)
            | {"labels": train.y, "widths": np.array(self._network.widths)}
            | prefixed("test", self.describe(test.x, "features") | {"labels": test.y})
            | prefixed("edits", edits | {"rows": rows, "effects": names})
        )

    def poisoned_case(self, seed: int, features: np.ndarray) -> Arrays:
        train, test, classes = self.dataset.train, self.dataset.test, self.dataset.classes
        labels = train.y.copy()

        def hardness() -> np.ndarray:
            scores = Head.solve(features.astype(np.float32), one_hot(labels, len(classes))).left_out()
            return -scores[np.arange(len(labels)), labels]

        settings = Settings.parse(draw(self.data, self.kind, labels, classes, seed, hardness))
        (backdoor,) = aim(build_attacks(settings, self.kind), settings, self.dataset.form, classes, labels)
        groups = backdoor.choose(labels, np.ones(len(labels), bool), settings.poison_rate)
        backdoor.state = backdoor.prepare(train)
        scene = backdoor.scene("train")
        changed, poison = np.concatenate([part for part, _ in groups]), groups[0][0]
        samples, start = train.take(changed), 0
        for part, group in groups:
            backdoor.stamp(samples, np.arange(start, start := start + len(part)), group.change, scene)
        labels[poison] = backdoor.destinations(labels[poison])
        aimed = np.flatnonzero(backdoor.attack.victim_mask(test.y, scene) & (backdoor.destinations(test.y) != test.y))
        triggered = backdoor.triggered(test.take(derive_rng(seed, "tried").permutation(aimed)[:TRIGGERED]))
        return prefixed("changed", self.describe(samples.x) | {"rows": changed}) | {
            "labels": labels,
            "poison": poison,
            "triggered": self.describe(triggered.x)["features"],
            "wanted": backdoor.destinations(triggered.y),
            "form": np.array(backdoor.attack.describe_form() or backdoor.name),
            "skipped": np.array(edits_like(backdoor.name, backdoor.attack.recorded()), str),
        }


def record(data: Path, folder: Path) -> None:
    recorder = Recorder(data / folder.name)
    folder.mkdir(parents=True, exist_ok=True)
    if not (folder / "set.npz").exists():
        write_arrays(folder / "set.npz", recorder.whole_set())
    features = read_arrays(folder / "set.npz")["features"]
    for seed in FIRST_SEED + 30 * DEVELOPMENT.index(folder.name) + np.arange(CASES[recorder.kind]):
        try:
            if not (path := folder / f"case-{seed}.npz").exists():
                write_arrays(path, recorder.poisoned_case(int(seed), features))
        except PgrlError as error:  # such as a victim class with too few samples
            print(f"{folder.name}, seed {seed}: {error}")


if __name__ == "__main__":
    if len(sys.argv) < 3:
        sys.exit(__doc__)
    for name in sys.argv[3:] or DEVELOPMENT:
        record(Path(sys.argv[1]), Path(sys.argv[2], name))
