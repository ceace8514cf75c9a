"""What training needs from a modality."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from torch import Tensor

from .formats import Format

View = Literal["plain", "weak", "strong", "contrastive", "blurred", "warped"]
KNOBS = 12


@dataclass(frozen=True)
class Look:
    """What fixes one effect's appearance."""

    form: Any
    knobs: np.ndarray  # uniform from 0 to 1
    noise: np.ndarray  # standard normal, in the shape of one sample

    def between(self, knob: int, low: float, high: float) -> float:
        return float(low + self.knobs[knob] * (high - low))

    def ratio_between(self, knob: int, low: float, high: float) -> float:
        return float(low * (high / low) ** self.knobs[knob])


# An effect edits a sample. The attack `random` plants one, and the default defence learns from them what edits do.
# (one sample, the look, a generator for what varies between samples) -> the sample at full strength
Effect = Callable[[np.ndarray, Look, np.random.Generator], np.ndarray]


class Modality(ABC):
    """A sample goes from stored, to prepared (once per run), to a view (once per step)."""

    form: Format
    sample_budget: int  # default training shows the network about this many samples

    @property
    @abstractmethod
    def effects(self) -> Mapping[str, Effect]: ...

    def edited(self, stored: np.ndarray, effects: Sequence[str], rng: np.random.Generator) -> np.ndarray:
        """Each sample under the effect that is named for it, with a look of its own."""
        edited = self.form.to_float(stored).copy()
        for row, name in enumerate(effects):
            look = Look(self.form, rng.random(KNOBS), rng.standard_normal(self.form.shape, np.float32))
            edited[row] = self.effects[name](edited[row], look, rng)
        return self.form.to_stored(edited)

    @property
    @abstractmethod
    def input_shape(self) -> tuple[int, ...]:
        """The shape of one view, which is what a backbone takes."""

    @abstractmethod
    def prepare(self, stored: np.ndarray) -> np.ndarray:
        """Do the work that is the same in every epoch."""

    @abstractmethod
    def view(self, prepared: Tensor, kind: View) -> Tensor:
        """Augment a whole batch, drawing from torch's global generator."""

    @property
    def variants(self) -> int:
        """How many fixed views of a sample are worth keeping after a backbone's frozen layers."""
        return 1

    def variant(self, prepared: Tensor, number: int) -> Tensor:
        """One of those views. The first is the plain one."""
        return self.view(prepared, "plain")

    def view_and_variants(self, prepared: Tensor, kind: View) -> tuple[Tensor, np.ndarray | None]:
        """An augmented view, and for each sample the variant that may stand in for it, if there is one."""
        return self.view(prepared, kind), None

    def searched(self, view: Any) -> Any:
        """The part of a view, or of a prepared sample, in which triggers are looked for."""
        return view

    @abstractmethod
    def front_end(self, raw: Any) -> Any:
        """Stock Keras layers that turn raw input into the plain view."""
