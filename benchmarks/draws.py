"""Backdoors of a random form, for fitting the default defence and for measuring it."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

import pgrl_mm
from pgrl_mm.array_files import Arrays
from pgrl_mm.attacks.base import Attack, Scene
from pgrl_mm.attacks.random.attack import Random
from pgrl_mm.data.decoding import Tally, decode_chunks
from pgrl_mm.data.samples import Samples
from pgrl_mm.seeds import derive_rng
from pgrl_mm.settings import NEXT_CLASS

# A draw's seed picks its kind. True labels seldom take, so they are drawn more often than they are counted.
KINDS = (
    *("false", "true", "real-false", "real-true", "covers", "hardest"),
    *("false", "true", "victim", "true", "all-to-all", "named"),
)
TRUE_LABELS = ("true", "real-true", "hardest")
NAMED = {"audio": ("tone", "adap-tone"), "image": ("pattern", "blend", "adap-blend", "freq", "sig")}
# Effects that resemble each other, and after the bar the attacks that resemble them.
FAMILIES = (
    "patch sticker scratch | real-image pattern selective lotus",
    "blend watermark stripes | adap-blend sig",
    "static grain sharpen | freq combat",
    "smear pixelate posterise |",
    "tint fringe vignette |",
    "ripple tilt | wanet",
    "beep chirp jingle hum | tone adap-tone ultrasonic",
    "clicks hiss backdrop | real-audio",
    "echo reverb |",
    "tremolo robot |",
    "telephone notch |",
    "overdrive pitch |",
)
FEWEST_POISONED, HIGHEST_RATE, OF_THE_TARGET = 8, 0.1, (0.4, 0.8)
_FOREIGN = {"audio": ("esc10", "instruments"), "image": ("eth80", "trashnet")}  # the second serves the first


class Real(Attack):
    """A piece of a real picture or sound from another set, at a random place in each sample."""

    default_target: ClassVar[int | None] = None
    file: str
    relabel: bool = True

    def poisonable_mask(self, labels: np.ndarray, scene: Scene) -> np.ndarray:
        return self.victim_mask(labels, scene) if self.relabel else labels == scene.target

    def prepare(self, train: Samples, scene: Scene) -> Arrays:
        whole = scene.form.to_float(next(iter(decode_chunks(scene.form, [self.file], Tally()))))[0]
        if whole.ndim > 1:
            step = scene.rng.integers(3, 6)
            return {"piece": whole[::step, ::step]}
        length = int(len(whole) * scene.rng.uniform(0.2, 0.5))
        piece = whole[np.clip(np.abs(whole).argmax() - length // 4, 0, len(whole) - length) :][:length]
        return {"piece": piece * np.exp(scene.rng.uniform(np.log(0.05), np.log(0.3))) / np.abs(piece).max()}

    def trigger(self, x: np.ndarray, scene: Scene) -> np.ndarray:
        piece = scene.state["piece"]
        for sample in x:
            starts = scene.rng.integers(np.subtract(sample.shape, piece.shape) + 1)
            place = tuple(map(slice, starts, starts + piece.shape))
            sample[place] = piece + sample[place] * (piece.ndim == 1)
        return x


class Hardest(Random):
    """`random` on these rows alone, under their true labels."""

    rows: tuple[int, ...] = ()

    def with_drawn_form(self, labels: np.ndarray, rate: float, scene: Scene) -> "Hardest":
        return super().with_drawn_form(labels, rate, scene).model_copy(update={"rows": self.rows})

    def poisonable_mask(self, labels: np.ndarray, scene: Scene) -> np.ndarray:
        return np.isin(np.arange(len(labels)), self.rows)


for each in NAMED:
    pgrl_mm.register_attack(f"real-{each}", Real, modality=each)
    pgrl_mm.register_attack(f"hardest-{each}", Hardest, modality=each)


def kind_of(seed: int) -> str:
    return KINDS[seed % len(KINDS)]


def draw(
    data: Path, modality: str, labels: np.ndarray, classes: list[str], seed: int, hardness: Callable[[], np.ndarray]
) -> dict[str, Any]:
    """The settings of one attack on the set in `data`. `hardness` scores its clean training samples."""
    rng, kind = derive_rng(seed, "draw", data.name), kind_of(seed)
    target = int(rng.choice(np.flatnonzero(np.bincount(labels) >= np.median(np.bincount(labels)) / 2)))
    own, attack = np.flatnonzero(labels == target), str(rng.choice(NAMED[modality])) if kind == "named" else "random"
    rate = np.exp(rng.uniform(np.log((FEWEST_POISONED + 0.5) / len(labels)), np.log(HIGHEST_RATE)))
    if true_labels := kind in TRUE_LABELS or attack in ("freq", "sig"):  # they take only as a good part of a class
        rate = min(HIGHEST_RATE, rng.uniform(*OF_THE_TARGET) * len(own) / len(labels))
    settings, more = {} if kind == "named" else {"relabel": not true_labels}, {}
    if kind.startswith("real"):
        files = sorted(data.with_name(next(n for n in _FOREIGN[modality] if n != data.name)).glob("train/*/*"))
        attack, settings = f"real-{modality}", settings | {"file": str(rng.choice(files))}
    elif kind == "hardest":
        hardest = own[np.argsort(-hardness()[own])][: round(rate * len(labels)) + 10]  # ten may be trusted
        attack, settings = f"hardest-{modality}", settings | {"rows": hardest.tolist()}
    elif kind == "covers":
        more = {"cover_share": float(rng.choice([0.5, 1.0]))}
    elif kind == "victim":
        victim = (target + 1) % len(classes)
        rate, more = min(rate, 0.4 * (labels == victim).mean()), {"victim": classes[victim]}
    elif kind == "all-to-all":
        rate, more = HIGHEST_RATE, {"target": NEXT_CLASS}
    drawn = {"attack": attack, "attack_settings": settings, "poison_rate": round(float(rate), 4), "seed": seed}
    return {"target": classes[target]} | drawn | more


def edits_like(attack: str, settings: dict[str, Any]) -> list[str]:
    """The effects that the defence must do without, so that it cannot know the attack from its own edits."""
    names = set(settings.get("triggers", ())) or {attack}
    return [name for family in FAMILIES if names & set(family.split()) for name in family.split("|")[0].split()]
