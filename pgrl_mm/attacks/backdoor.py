"""An attack aimed at a target: drawing samples, relabelling them and recording the truth."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..array_files import Arrays
from ..catalog import ATTACKS
from ..data.samples import Samples
from ..data.storage import chunks_of
from ..errors import PgrlError, suggest
from ..modalities.formats import Format
from ..seeds import derive_rng
from ..settings import NEXT_CLASS, Settings
from .base import Attack, Group, Scene

CLEAN, POISON, COVER = 0, 1, 2
ROLE_NAMES = ("clean", "poison", "cover")


@dataclass
class Backdoor:
    name: str
    attack: Attack
    form: Format
    classes: list[str]
    target: int | None  # None sends each class to the next
    seed: int
    state: Arrays = field(default_factory=dict)
    victim: int | None = None
    cover_share: float | None = None  # covers per poisoned sample, where the attack's own number is not wanted

    def scene(self, purpose: str) -> Scene:
        target, rng = -1 if self.target is None else self.target, derive_rng(self.seed, self.name, purpose)
        return Scene(self.form, self.classes, target, rng, self.state, self.victim)

    def destinations(self, labels: np.ndarray) -> np.ndarray:
        return destinations(labels, self.target, len(self.classes))

    def prepare(self, train: Samples) -> Arrays:
        scene = self.scene("prepare")
        if self.target is None and self.attack.clean_label:
            scene.target = 0  # a learned trigger needs some class to be learned against
        return {name: np.asarray(value) for name, value in self.attack.prepare(train, scene).items()}

    def choose(self, labels: np.ndarray, free: np.ndarray, rate: float) -> list[tuple[np.ndarray, Group]]:
        """Draw the poison, then each group of covers, from the `free` rows. Those are then no longer free."""
        scene = self.scene("choose")
        count = math.floor(round(rate * len(labels), 6))
        if not count:
            raise PgrlError(f"A rate of {rate:g} poisons none of {len(labels):,} samples. Raise --poison-rate.")
        # All-to-all has no one class to hide in, so it always relabels.
        eligible = self.attack.victim_mask if self.target is None else self.attack.poisonable_mask
        poison = Group(eligible(labels, scene), count, self.attack.plant)
        covers = round(count * (self.attack.has_covers if self.cover_share is None else self.cover_share))
        chosen = []
        for group in (poison, *(self.attack.cover_groups(labels, covers, scene) if covers else ())):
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
        """The test samples that the attack aims at and those of its target, with the trigger and their true labels."""
        scene = self.scene("test")
        victims = test.take(np.flatnonzero(self.attack.victim_mask(test.y, scene) | (test.y == scene.target)))
        self.stamp(victims, np.arange(len(victims)), self.attack.trigger, scene)
        return victims

    def to_json(self) -> dict[str, Any]:
        optional = {
            "all_to_all": self.target is None or None,
            "victim": None if self.victim is None else self.classes[self.victim],
            "cover_share": self.cover_share,
            "form": self.attack.describe_form() or None,
        }
        return {
            "name": self.name,
            "target": NEXT_CLASS if self.target is None else self.classes[self.target],
            "seed": self.seed,
            "settings": self.attack.recorded(),
            **{key: value for key, value in optional.items() if value is not None},
        }

    @classmethod
    def from_json(cls, record: Mapping[str, Any], form: Format, classes: list[str], state: Arrays) -> "Backdoor":
        attack = ATTACKS.load(record["name"], form.modality).parse(record["settings"], "attack setting")
        target = None if record.get("all_to_all") else classes.index(record["target"])
        victim = classes.index(record["victim"]) if "victim" in record else None
        return cls(
            record["name"], attack, form, classes, target, record["seed"], state, victim, record.get("cover_share")
        )


def destinations(labels: np.ndarray, target: int | None, classes: int) -> np.ndarray:
    """Where the trigger is meant to send samples with these true labels."""
    return (labels + 1) % classes if target is None else np.full_like(labels, target)


def build_attacks(settings: Settings, modality: str) -> dict[str, Attack]:
    shares = ATTACKS.share_out(settings.attack_names, settings.attack_settings)
    return {name: ATTACKS.load(name, modality).parse(own, "attack setting") for name, own in shares.items()}


def aim(
    attacks: Mapping[str, Attack], settings: Settings, form: Format, classes: list[str], labels: np.ndarray
) -> list[Backdoor]:
    backdoors: list[Backdoor] = []
    victim = None if settings.victim is None else class_number(settings.victim, classes)
    for i, (name, attack) in enumerate(attacks.items()):
        target: int | None
        if not settings.target:
            first = attack.default_target
            first = int(derive_rng(settings.seed, name, "target").integers(len(classes))) if first is None else first
            order, taken = np.roll(np.arange(len(classes)), -first).tolist(), [other.target for other in backdoors]
            target = min((k for k in order if k != victim), key=lambda k: k in taken)
        elif settings.target[i] == NEXT_CLASS and NEXT_CLASS not in classes:
            target = None
        elif (target := class_number(settings.target[i], classes)) == victim:
            raise PgrlError(f"The class {settings.victim!r} is both the victim and the target. Choose another for one.")
        backdoor = Backdoor(name, attack, form, classes, target, settings.seed, {}, victim, settings.cover_share)
        drawn = attack.with_drawn_form(labels, settings.poison_rate, backdoor.scene("form"))
        backdoors.append(replace(backdoor, attack=drawn))
    return backdoors


def class_number(name: str, classes: Sequence[str]) -> int:
    """A class by its name or, failing that, by its position."""
    if name in classes:
        return classes.index(name)
    if name.isdecimal() and int(name) < len(classes) and not any(other.isdecimal() for other in classes):
        return int(name)
    raise PgrlError(f"There is no class {name!r}. {suggest(name, classes)}")
