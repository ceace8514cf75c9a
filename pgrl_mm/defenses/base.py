"""What every defence takes and gives."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ..networks.network import Network
from ..options import Options
from ..training.trainer import Trainer


@dataclass(frozen=True)
class Finding:
    """Evidence that one class is the target of an attack."""

    label: int
    suspects: int
    evidence: str


@dataclass(frozen=True)
class Verdicts:
    """One entry per untrusted sample."""

    suspect: np.ndarray
    score: np.ndarray  # higher is more suspicious
    reason: np.ndarray | str  # shown for suspects only


@dataclass(frozen=True)
class Defended:
    network: Network
    verdicts: Verdicts | None = None  # None: the defence does not judge samples
    findings: list[Finding] | None = None  # None: it does not judge classes


class Defense(Options):
    """Fields are the defence's settings. It sees the data only through `trainer.pool`."""

    distributed: ClassVar[bool] = True

    @abstractmethod
    def fit(self, trainer: Trainer) -> Defended: ...
