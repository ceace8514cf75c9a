"""An attack whose form is drawn from the seed."""

from typing import Self

import numpy as np

from ...array_files import Arrays
from ...data.samples import Samples
from ...errors import suggest
from ...modalities.audio import effects as sounds
from ...modalities.base import KNOBS, Look
from ...modalities.image import effects as pictures
from ...options import Words
from ..base import Attack, Scene, require

_EFFECTS = {"image": pictures.EFFECTS, "audio": sounds.EFFECTS}
_WEAKEST = 0.4
_MOST_OF_A_CLASS = 0.7  # clean-label poison must fit into its class


class Random(Attack):
    """Settings left open are drawn, and the run records them."""

    default_target = None

    triggers: Words = ()  # each sample gets one of them
    uneven: bool | None = None  # poison gets 40 to 100 % of the strength; test inputs get all
    relabel: bool | None = None

    def with_drawn_form(self, labels: np.ndarray, rate: float, scene: Scene) -> Self:
        effects, rng = _EFFECTS[scene.form.modality], scene.rng
        for name in self.triggers:
            require(name in effects, f"Unknown {scene.form.modality} trigger {name!r}. {suggest(name, effects)}")
        triggers = rng.choice(list(effects), rng.choice([1, 2, 3], p=[0.75, 0.15, 0.1]), replace=False)
        uneven, clean_label = rng.random(2) < (0.3, 0.25)
        fits = rate <= _MOST_OF_A_CLASS * (labels == scene.target).mean()
        return type(self)(
            triggers=self.triggers or tuple(triggers.tolist()),
            uneven=bool(uneven) if self.uneven is None else self.uneven,
            relabel=not (clean_label and fits) if self.relabel is None else self.relabel,
        )

    def describe_form(self) -> str:
        return ", ".join(
            [" or ".join(self.triggers), *["uneven"] * bool(self.uneven), *["clean-label"] * (not self.relabel)]
        )

    def poisonable_mask(self, labels: np.ndarray, scene: Scene) -> np.ndarray:
        return self.victim_mask(labels, scene) if self.relabel else labels == scene.target

    def prepare(self, train: Samples, scene: Scene) -> Arrays:
        count = len(self.triggers)
        noise = scene.rng.normal(size=(count, *scene.form.shape)).astype(np.float32)
        return {"knobs": scene.rng.random((count, KNOBS)), "noise": noise}

    def trigger(self, x: np.ndarray, scene: Scene) -> np.ndarray:
        for row, which in enumerate(scene.rng.integers(len(self.triggers), size=len(x))):
            look = Look(scene.form, scene.state["knobs"][which], scene.state["noise"][which])
            x[row] = _EFFECTS[scene.form.modality][self.triggers[which]](x[row].copy(), look, scene.rng)
        return x

    def plant(self, x: np.ndarray, scene: Scene) -> np.ndarray:
        strength = scene.rng.uniform(_WEAKEST if self.uneven else 1, 1, (len(x), *[1] * (x.ndim - 1)))
        return x + strength * (self.trigger(x.copy(), scene) - x)
