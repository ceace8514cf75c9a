"""What an attack supplies: its trigger, and who gets it."""

from abc import abstractmethod
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import numpy as np
from pydantic.fields import FieldInfo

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
    target: int  # −1 if each class is sent to the next
    rng: np.random.Generator
    state: Arrays = field(default_factory=dict)  # what `prepare` returned
    victim: int | None = None  # the only class that the trigger is meant for


class Attack(Options):
    """A backdoor attack. Declare settings as annotated class attributes, and write `trigger`.

    Batches are float32: pixels from 0 to 255 as (n, height, width, channels), or waveforms from −1 to 1 as
    (n, samples). Methods may change them in place. Rounding, clipping and relabelling are done for you.
    """

    clean_label: ClassVar[bool] = False  # poison the target class itself, and change no label
    has_covers: ClassVar[bool] = False  # as many samples again get `cover`, and keep their labels
    default_target: ClassVar[int | None] = 2  # None: drawn from the seed
    strengths: ClassVar[tuple[str, ...]] = ()  # the settings that `benchmark --until-taken` doubles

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

    # The hooks below serve the built-in attacks, and are not public.

    def with_drawn_form(self, labels: np.ndarray, rate: float, scene: Scene) -> Self:
        """This attack with the settings filled in that it leaves to chance."""
        return self

    def stronger(self, form: Format) -> dict[str, Any]:
        """The settings that make the trigger about twice as strong. Empty if there are none."""
        fields = type(self).model_fields
        return {name: _doubled(getattr(self, name), fields[name]) for name in self.strengths}

    def recorded(self) -> dict[str, Any]:
        """The settings, as a run stores them."""
        return self.model_dump(mode="json")

    def describe_form(self) -> str:
        """What was drawn, in a few words."""
        return ""

    def adapt_format(self, form: Format, may_change: bool) -> Format:
        """The format in which the trigger survives."""
        return form

    def victim_mask(self, labels: np.ndarray, scene: Scene) -> np.ndarray:
        """Which samples the trigger is meant to send to the target."""
        return labels != scene.target if scene.victim is None else labels == scene.victim

    def poisonable_mask(self, labels: np.ndarray, scene: Scene) -> np.ndarray:
        return labels == scene.target if self.clean_label else self.victim_mask(labels, scene)

    def cover_groups(self, labels: np.ndarray, count: int, scene: Scene) -> list["Group"]:
        """`count` is the number of poisoned samples, times the share of covers."""
        bystanders = ~np.isin(labels, (scene.target, -1 if scene.victim is None else scene.victim))
        return [Group(bystanders if bystanders.any() else labels != scene.target, count, self.cover)]


@dataclass(frozen=True)
class Group:
    """Samples to draw from `eligible` and change."""

    eligible: np.ndarray
    count: int
    change: Any  # (x, scene) -> x


def _doubled(value: float, setting: FieldInfo) -> float:
    """A share grows as if it were applied twice, so that it stays below 1."""
    is_share = any(hasattr(bound, "lt") for bound in setting.metadata)
    return min(float(f"{1 - (1 - value) ** 2:.2g}"), max(value, 0.99)) if is_share else 2 * value


def require(condition: bool, message: str) -> None:
    if not condition:
        raise PgrlError(message)
