"""What an attack supplies: its trigger, and who gets it."""

from abc import abstractmethod
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from ..array_files import Arrays
from ..data.samples import Samples
from ..errors import PgrlError
from ..modalities.formats import Format
from ..options import Options


@dataclass
class Scene:
    """What an attack knows when it acts."""

    form: Any  # the run's input format: `shape`, and `sample_rate` for audio
    classes: list[str]
    target: int
    rng: np.random.Generator
    state: Arrays = field(default_factory=dict)  # what `prepare` returned


class Attack(Options):
    """A backdoor attack. Declare settings as annotated class attributes, and write `trigger`.

    Batches are float32: pixels from 0 to 255 as (n, height, width, channels), or waveforms from −1 to 1 as
    (n, samples). Methods may change them in place. Rounding, clipping and relabelling are done for you.
    """

    clean_label: ClassVar[bool] = False  # poison the target class itself, and change no label
    has_covers: ClassVar[bool] = False  # as many samples again get `cover`, and keep their labels
    default_target: ClassVar[int] = 2

    @abstractmethod
    def trigger(self, x: np.ndarray, scene: Scene) -> np.ndarray:
        """The batch with the test-time trigger."""

    def plant(self, x: np.ndarray, scene: Scene) -> np.ndarray:
        """The batch as poison."""
        return self.trigger(x, scene)

    def cover(self, x: np.ndarray, scene: Scene) -> np.ndarray:
        """The batch as cover samples."""
        return self.plant(x, scene)

    def prepare(self, train: Samples, scene: Scene) -> Arrays:
        """Draw or learn the trigger. The arrays are saved with the run, and come back as `scene.state`."""
        return {}

    def adapt_format(self, form: Format, may_change: bool) -> Format:
        """The format in which the trigger survives."""
        return form

    def victim_mask(self, labels: np.ndarray, scene: Scene) -> np.ndarray:
        """Which samples the trigger is meant to send to the target."""
        return labels != scene.target

    def poisonable_mask(self, labels: np.ndarray, scene: Scene) -> np.ndarray:
        return labels == scene.target if self.clean_label else self.victim_mask(labels, scene)

    def cover_groups(self, labels: np.ndarray, count: int, scene: Scene) -> list["Group"]:
        return [Group(labels != scene.target, count, self.cover)] if self.has_covers else []


@dataclass(frozen=True)
class Group:
    """Samples to draw from `eligible` and change."""

    eligible: np.ndarray
    count: int
    change: Any  # (x, scene) -> x


def require(condition: bool, message: str) -> None:
    if not condition:
        raise PgrlError(message)
