"""Record what the audit sees, for decision_replay.py: decision_record.py DATA RECORDINGS [SET...]

A shortened draw of each set goes through its hub network once. A case holds its labels, and the samples that it
changed. Keep RECORDINGS outside the repository.
"""

import sys
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from real_sets import DEVELOPMENT, SOUNDS

from pgrl_mm.array_files import Arrays, prefixed, write_arrays
from pgrl_mm.attacks.backdoor import aim, build_attacks
from pgrl_mm.attacks.simulation import load_and_poison
from pgrl_mm.backbones import BACKBONES, HUB_DEFAULTS
from pgrl_mm.data.samples import Samples
from pgrl_mm.defenses.plus.survey import survey
from pgrl_mm.errors import PgrlError
from pgrl_mm.networks.pretrained import modality_of
from pgrl_mm.networks.probe import build_network
from pgrl_mm.seeds import derive_rng
from pgrl_mm.settings import NEXT_CLASS, Settings
from pgrl_mm.training.budget import resolve_budget
from pgrl_mm.training.cluster import Cluster
from pgrl_mm.training.pool import Pool
from pgrl_mm.training.trainer import Trainer
from pgrl_mm.workflows.train.start import plan_reading

FIRST_SEED, CASES = 1000, {"audio": 20, "image": 12}  # poisonings of each set
MORE_FROM, MORE = 50, 10  # further ones on true labels, which seldom take
NAMED = {"audio": ("tone", "adap-tone"), "image": ("pattern", "blend", "adap-blend", "freq", "sig", "selective")}
SAMPLES, TESTS, LARGEST_SIDE = {"audio": 1600, "image": 1100}, 150, 128
FEWEST_POISONED, TRIGGERED, TRIGGERED_OF_TARGET = 8, 40, 10


class Recorder:
    def __init__(self, data: Path, name: str) -> None:
        self.name, self.kind = name, "audio" if name in SOUNDS else "image"
        settings = Settings(data=str(data / name), backbone=HUB_DEFAULTS[self.kind], trusted="none")
        reading = plan_reading(settings)
        plan, rng = reading.plan, derive_rng(FIRST_SEED, name)
        plan.train, plan.test = (
            [part[row] for row in np.sort(rng.permutation(len(part))[:most])]
            for part, most in ((plan.train, SAMPLES[self.kind]), (plan.test, TESTS))
        )
        side = reading.settings.image_size
        settings = reading.settings.changed(image_size=side and min(side, LARGEST_SIDE))
        self.dataset = load_and_poison(plan, settings).dataset
        self._backbone = BACKBONES.load(settings.backbone)
        self._modality = modality_of(self._backbone, self.dataset.form)
        self._settings = resolve_budget(settings, self._modality, len(self.dataset.train))
        self._network = build_network(self._modality, self._backbone, len(self.dataset.classes))

    def describe(self, samples: Samples) -> Arrays:
        rows = np.arange(len(samples))
        pool = Pool.build(self._modality, len(self.dataset.classes), samples, rows, samples.take(rows[:0]))
        with closing(Trainer(pool, self._backbone, self._settings, Cluster())) as trainer, torch.no_grad():
            surveyed, features = survey(trainer, self._network, True), trainer.features(self._network, rows)
        return {
            "features": features.astype(np.float16),
            "layers": surveyed.layers.astype(np.float16),
            "texture": surveyed.texture,
            "views": np.array(self._modality.searched(pool.x)) if self.kind == "audio" else rows,
            "samples": np.array(samples.x),
            "labels": samples.y,
        }

    def poisoned_case(self, seed: int) -> Arrays:
        """Mostly `random`, a quarter with true labels. Some have one victim, covers, all-to-all or a named attack."""
        rng, train, classes = derive_rng(seed, self.name), self.dataset.train, self.dataset.classes
        labels, target = train.y.copy(), int(rng.integers(len(classes)))
        rate = float(np.exp(rng.uniform(np.log((FEWEST_POISONED + 0.5) / len(train)), np.log(0.1))))
        of_class = max(min(0.1, (labels == target).mean() * rng.uniform(0.25, 0.7)), 1.5 / len(train))
        true_labels = {"attack_settings": {"relabel": False}, "poison_rate": of_class}
        named = str(rng.choice(NAMED[self.kind]))
        changes = {
            **dict.fromkeys((1, 5, 9), true_labels),
            2: {"victim": classes[(target + 1) % len(classes)], "poison_rate": min(rate, 0.4 / len(classes))},
            3: {"cover_share": float(rng.choice([0.5, 1.0]))},
            6: {"attack": named, "attack_settings": {}, "poison_rate": of_class if named in ("freq", "sig") else rate},
            10: {"target": NEXT_CLASS, "poison_rate": 0.1} if seed % 5 == 0 else {},
        }
        own = changes.get(seed % 100 % 12, {})
        if seed % 100 >= MORE_FROM:
            own = true_labels | {"poison_rate": min(0.1, (labels == target).mean() * rng.uniform(0.4, 0.85))}
        usual = {"attack": "random", "poison_rate": rate, "seed": seed, "attack_settings": {"relabel": True}}
        settings = Settings.parse(usual | {"target": classes[target]} | own)
        (backdoor,) = aim(build_attacks(settings, self.kind), settings, self.dataset.form, classes, labels)
        groups = backdoor.choose(labels, np.ones(len(labels), bool), settings.poison_rate)
        backdoor.state = backdoor.prepare(train)
        scene = backdoor.scene("train")
        changed, poison = np.concatenate([part for part, _ in groups]), groups[0][0]
        samples, start = train.take(changed), 0
        for part, group in groups:
            backdoor.stamp(samples, np.arange(start, start := start + len(part)), group.change, scene)
        labels[poison] = backdoor.destinations(labels[poison])
        test = self.dataset.test
        of_target = backdoor.destinations(test.y) == test.y
        aimed = np.flatnonzero(backdoor.attack.victim_mask(test.y, scene) & ~of_target)
        tried = np.r_[rng.permutation(aimed)[:TRIGGERED], np.flatnonzero(of_target)[:TRIGGERED_OF_TARGET]]
        triggered = backdoor.triggered(replace(test).take(tried))
        return prefixed("changed", self.describe(samples) | {"rows": changed}) | {
            "labels": labels,
            "poison": poison,
            "triggered": self.describe(triggered)["features"],
            "triggered_labels": triggered.y,
            "wanted": backdoor.destinations(triggered.y),
            "form": np.array(backdoor.attack.describe_form() or backdoor.name),
        }


def record(data: Path, folder: Path) -> None:
    recorder = Recorder(data, folder.name)
    folder.mkdir(parents=True, exist_ok=True)
    if not (folder / "set.npz").exists():
        test = {key: value for key, value in recorder.describe(recorder.dataset.test).items() if key != "samples"}
        write_arrays(folder / "set.npz", recorder.describe(recorder.dataset.train) | prefixed("test", test))
    first = FIRST_SEED + 100 * DEVELOPMENT.index(folder.name)
    for seed in first + np.r_[: CASES[recorder.kind], MORE_FROM : MORE_FROM + MORE]:
        try:
            if not (path := folder / f"case-{seed}.npz").exists():
                write_arrays(path, recorder.poisoned_case(int(seed)))
        except PgrlError as error:  # such as a victim class with too few samples
            print(f"{folder.name}, seed {seed}: {error}")


if __name__ == "__main__":
    if len(sys.argv) < 3:
        sys.exit(__doc__)
    for name in sys.argv[3:] or DEVELOPMENT:
        record(Path(sys.argv[1]), Path(sys.argv[2], name))
