"""The shape that every sample of a run is brought to. Nothing here imports torch."""

from abc import abstractmethod
from collections.abc import Sequence
from pathlib import Path
from typing import ClassVar, NamedTuple, Self

import numpy as np

from ..options import Options
from ..settings import Settings

FOURIER_LAYER = "fixed_fourier"


class Recording(NamedTuple):
    samples: np.ndarray  # (frames,) or (frames, channels)
    rate: int | None


# A file's path, pixels in memory, or sound in memory.
Content = str | np.ndarray | Recording


class Format(Options):
    """Samples are stored as integers: uint8 pixels, or an int16 waveform."""

    modality: ClassVar[str]
    extensions: ClassVar[frozenset[str]]
    lossless_extension: ClassVar[str]
    dtype: ClassVar[type[np.integer]]
    unit: ClassVar[float]  # the stored value that a model reads as 1.0
    holds_gil: ClassVar[bool]  # then decoding needs processes, not threads, to run in parallel

    @classmethod
    @abstractmethod
    def infer(cls, contents: Sequence[Content], settings: Settings) -> Self:
        """Choose a format that suits these samples, where the settings leave it open."""

    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]: ...

    @abstractmethod
    def describe(self) -> str: ...

    @abstractmethod
    def decode(self, content: Content) -> tuple[np.ndarray, list[str]]:
        """The stored sample and what was changed on the way. Raises UnreadableError."""

    @abstractmethod
    def write(self, sample: np.ndarray, path: Path) -> None: ...

    def to_float(self, stored: np.ndarray) -> np.ndarray:
        """What a saved model takes: pixels from 0 to 255, or a waveform from −1 to 1."""
        return np.asarray(stored, np.float32) / np.float32(self.unit)

    def to_stored(self, values: np.ndarray) -> np.ndarray:
        limits = np.iinfo(self.dtype)
        return np.rint(values * self.unit).clip(limits.min, limits.max).astype(self.dtype)
