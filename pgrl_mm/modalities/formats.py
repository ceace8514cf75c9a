"""The shape that every sample of a run is brought to. Nothing here imports torch."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from ..options import Options
from ..settings import Settings
from .likeness import Likeness

FOURIER_LAYER = "fixed_fourier"
ABOVE_THE_BAND = "lost high sounds"  # a change, as `decode` reports them


class Recording(NamedTuple):
    samples: np.ndarray  # (frames,) or (frames, channels)
    rate: int | None


class Span(NamedTuple):
    """A part of an audio file, in seconds."""

    file: str
    start: float
    end: float  # may be infinite

    @property
    def fragment(self) -> str:
        """What follows the file's name, as in a media URL."""
        return f"#t={self.start:.10g},{self.end:.10g}".removesuffix(",inf")


class Raster(NamedTuple):
    """One row of an array of pixels that are not 8-bit."""

    values: np.ndarray
    peak: float  # of the whole array, whose rows share a scale


class Cut(str):
    """The change "cut", with how much went."""

    seconds: float
    lost_seconds: float
    lost_energy: float  # a share of the clip's


# A file's path or a part of that file, pixels in memory, or sound in memory.
Content = str | Span | np.ndarray | Raster | Recording


def file_of(content: Content) -> str | None:
    return content.file if isinstance(content, Span) else content if isinstance(content, str) else None


class Format(Options):
    """Samples are stored as integers: uint8 pixels, or an int16 waveform.

    A field's default is what runs that do not record it were read with; `infer` chooses for new runs.
    """

    modality: ClassVar[str]
    extensions: ClassVar[frozenset[str]]
    kinds: ClassVar[str]  # the extensions in words
    blank: ClassVar[str]  # what `is_blank` means, in words
    lossless_extension: ClassVar[str]
    dtype: ClassVar[type[np.integer]]
    unit: ClassVar[float]  # the stored value that a model reads as 1.0
    holds_gil: ClassVar[bool]  # then decoding needs processes, not threads, to run in parallel
    costly_traits: ClassVar[frozenset[str]] = frozenset()  # evening out one of these discards much of each sample

    @classmethod
    @abstractmethod
    def infer(cls, contents: Sequence[Content], settings: Settings) -> Self:
        """Choose a format that suits these samples, where the settings leave it open."""

    def calibrated(self, contents: Sequence[Content]) -> Self:
        """Revise what a few samples cannot settle, given all of them."""
        return self

    @abstractmethod
    def traits(self, content: Content) -> dict[str, float]:
        """Measure how the file was made. Each trait is positive, or NaN if it says nothing. Raises UnreadableError."""

    @abstractmethod
    def lowered_to(self, levels: Mapping[str, float]) -> Self:
        """Return a format whose samples do not show whether their files exceeded these levels of the traits."""

    @abstractmethod
    def lowerings(self) -> dict[str, str]:
        """By trait, in words: what `lowered_to` makes this format do to every sample."""

    @abstractmethod
    def likeness(self) -> Likeness:
        """How near copies are recognised among stored samples."""

    @abstractmethod
    def is_blank(self, sample: np.ndarray) -> bool:
        """Whether a stored sample holds next to nothing to learn from."""

    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]: ...

    @abstractmethod
    def describe(self) -> str: ...

    @abstractmethod
    def decode(self, content: Content) -> tuple[np.ndarray, list[str]]:
        """The stored sample and what was changed on the way. Raises UnreadableError."""

    @abstractmethod
    def preparation(self) -> dict[str, dict[str, Any]]:
        """The steps of `decode` in order, for other programs: each has a `how` in words, and the figures it names."""

    @abstractmethod
    def write(self, sample: np.ndarray, path: Path) -> None: ...

    def to_float(self, stored: np.ndarray) -> np.ndarray:
        """What a saved model takes: pixels from 0 to 255, or a waveform from −1 to 1."""
        return np.asarray(stored, np.float32) / np.float32(self.unit)

    def to_stored(self, values: np.ndarray) -> np.ndarray:
        limits = np.iinfo(self.dtype)
        return np.rint(values * self.unit).clip(limits.min, limits.max).astype(self.dtype)
