"""An attack aimed at a target: drawing samples, relabelling them and recording the truth."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..array_files import Arrays
from ..catalog import ATTACKS
from ..data.samples import Samples
from ..data.storage import chunks_of
from ..errors import PgrlError, suggest
from ..modalities.formats import Format
from ..seeds import derive_rng
from ..settings import Settings
from .base import Attack, Group, Scene

CLEAN, POISON, COVER = 0, 1, 2
ROLE_NAMES = ("clean", "poison", "cover")


@dataclass
class Backdoor:
    name: str
    attack: Attack
    form: Format
    classes: list[str]
    target: int
    seed: int
    state: Arrays = field(default_factory=dict)

    def scene(self, purpose: str) -> Scene:
        return Scene(self.form, self.classes, self.target, derive_rng(self.seed, self.name, purpose), self.state)

    def prepare(self, train: Samples) -> Arrays:
        return {name: np.asarray(value) for name, value in self.attack.prepare(train, self.scene("prepare")).items()}

    def choose(self, labels: np.ndarray, free: np.ndarray, rate: float) -> list[tuple[np.ndarray, Group]]:
        """Draw the poison, then each group of covers, from the `free` rows. Those are then no longer free."""
        scene = self.scene("choose")
        count = math.floor(round(rate * len(labels), 6))
        if not count:
            raise PgrlError(f"A rate of {rate:g} poisons none of {len(labels):,} samples. Raise --poison-rate.")
        poison = Group(self.attack.poisonable_mask(labels, scene), count, self.attack.plant)
        chosen = []
        for group in (poison, *self.attack.cover_groups(labels, count, scene)):
            candidates = np.flatnonzero(group.eligible & free)
            if len(candidates) < group.count:
                classes = np.unique(labels[group.eligible])
                origin = f"the class {self.classes[classes[0]]!r}" if len(classes) == 1 else "the other classes"
                raise PgrlError(
                    f"{self.name} at a rate of {rate:g} needs {group.count:,} "
                    f"{'poisoned' if group is poison else 'cover'} samples from {origin}, "
                    f"but only {len(candidates):,} are available. Lower --poison-rate."
                )
            rows = np.sort(scene.rng.choice(candidates, group.count, replace=False))
            free[rows] = False
            chosen.append((rows, group))
        return chosen

    def stamp(self, samples: Samples, rows: np.ndarray, change: Any, scene: Scene) -> None:
        for chunk in chunks_of(samples.x, rows):
            x = self.form.to_float(samples.x[chunk])
            changed = np.asarray(change(x, scene))
            if changed.shape != x.shape or not np.isfinite(changed).all():
                raise PgrlError(f"{self.name} must return finite values of shape {x.shape}; got {changed.shape}.")
            samples.x[chunk] = self.form.to_stored(changed)

    def triggered(self, test: Samples) -> Samples:
        """The test samples that the attack aims at, with the trigger and their true labels."""
        scene = self.scene("test")
        victims = test.take(np.flatnonzero(self.attack.victim_mask(test.y, scene)))
        self.stamp(victims, np.arange(len(victims)), self.attack.trigger, scene)
        return victims

    def to_json(self) -> dict[str, Any]:
        settings = self.attack.model_dump(mode="json")
        return {
            "name": self.name,
            "target": self.classes[self.target],
            "seed": self.seed,
            "settings": settings,
        }

    @classmethod
    def from_json(cls, record: Mapping[str, Any], form: Format, classes: list[str], state: Arrays) -> "Backdoor":
        attack = ATTACKS.load(record["name"], form.modality).parse(record["settings"], "attack setting")
        return cls(record["name"], attack, form, classes, classes.index(record["target"]), record["seed"], state)


def build_attacks(settings: Settings, modality: str) -> dict[str, Attack]:
    shares = ATTACKS.share_out(settings.attack_names, settings.attack_settings)
    return {name: ATTACKS.load(name, modality).parse(own, "attack setting") for name, own in shares.items()}


def aim(attacks: Mapping[str, Attack], settings: Settings, form: Format, classes: list[str]) -> list[Backdoor]:
    backdoors: list[Backdoor] = []
    for i, (name, attack) in enumerate(attacks.items()):
        if settings.target:
            target = class_number(settings.target[i], classes)
        else:
            order = np.roll(np.arange(len(classes)), -attack.default_target).tolist()
            target = next((k for k in order if all(k != other.target for other in backdoors)), order[0])
        backdoors.append(Backdoor(name, attack, form, classes, target, settings.seed))
    return backdoors


def class_number(name: str, classes: Sequence[str]) -> int:
    """A class by its name or, failing that, by its position."""
    if name in classes:
        return classes.index(name)
    if name.isdecimal() and int(name) < len(classes) and not any(other.isdecimal() for other in classes):
        return int(name)
    raise PgrlError(f"There is no class {name!r}. {suggest(name, classes)}")
