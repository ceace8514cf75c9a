"""What training needs from a modality."""

from abc import ABC, abstractmethod
from typing import Any, Literal

import numpy as np
from torch import Tensor

from .formats import Format

View = Literal["plain", "weak", "strong", "contrastive", "blurred", "warped"]


class Modality(ABC):
    """A sample goes from stored, to prepared (once per run), to a view (once per step)."""

    form: Format
    sample_budget: int  # default training shows the network about this many samples

    @abstractmethod
    def default_backbone(self, samples: int) -> str: ...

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

    @abstractmethod
    def front_end(self, raw: Any) -> Any:
        """Stock Keras layers that turn raw input into the plain view."""
