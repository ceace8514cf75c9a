"""What every defence takes and gives."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import TYPE_CHECKING, ClassVar, Literal, NamedTuple

import numpy as np

from ..networks.flags import Flags
from ..options import Options

if TYPE_CHECKING:  # an audit of embeddings needs no Keras
    from ..networks.network import Network
    from ..training.trainer import Trainer

# What was done with a group. The last two stay in the data as they are, and only the last is no accusation.
Status = Literal["relabelled", "left out", "suspected", "unlikely"]
# The kinds of evidence that a group was planted. Each adds to its log-odds, or takes from them.
Term = Literal[
    "prior",  # most groups that the search finds are natural
    "apart",  # it is large, and stands apart from its class and from the others
    "labels",  # a model that never saw it contradicts its labels
    "content",  # beneath what they share, its members are ordinary, unrelated samples
    "edit",  # it differs from its sources as this data's samples do when they are edited
    "repeat",  # its members repeat one signal exactly
    "trusted",  # no trusted sample falls into it (above 0), or some do (below 0)
    "answer",  # a person accused it
]


class Exhibit(NamedTuple):
    """One group, as a report shows it. Samples are untrusted rows of the pool."""

    members: np.ndarray  # the first are the most varied
    taken_for: np.ndarray  # per member, the class that a model without the group gives it
    removed: bool
    false_labels: bool  # shown to be so
    price: float  # the accuracy that leaving it out costs, if it is innocent
    reason: str
    typical: np.ndarray
    ordinary: np.ndarray
    label: int = 0
    status: Status = "suspected"
    odds: float = 0.0  # the log-odds that it was planted
    labels_look_false: bool = False  # a model that never saw the group gives most members another class
    signal: np.ndarray | None = None  # what the members repeat exactly: a waveform, or signed pixel values
    flagged: bool = False  # answers that rest on it get a flag
    terms: Mapping[Term, float] = MappingProxyType({})  # they add up to `odds`; one that was not measured is absent
    repeating: np.ndarray | None = None  # per member, whether it bears `signal`


class SecondOpinions(NamedTuple):
    """What a model that was not trained on it makes of each untrusted sample."""

    likely: np.ndarray  # its class
    deficit: np.ndarray  # above 0, the label is contradicted


@dataclass(frozen=True)
class Finding:
    """Evidence that one class is the target of an attack."""

    label: int
    suspects: int
    evidence: str
    remains: bool
    still_labelled: float | None  # of relabelled suspects that took no part in the repair
    marked_trusted: np.ndarray  # rows of the pool
    exhibits: list[Exhibit]


@dataclass(frozen=True)
class Verdicts:
    """One entry per untrusted sample."""

    suspect: np.ndarray
    score: np.ndarray  # higher is more suspicious
    reason: np.ndarray | str  # shown for suspects only
    undecided: Sequence[int] = ()  # rows in groups that look planted, and were kept


@dataclass(frozen=True)
class Defended:
    network: "Network"
    verdicts: Verdicts | None = None  # None: the defence does not judge samples
    findings: list[Finding] | None = None  # None: it does not judge classes
    second_opinions: SecondOpinions | None = None
    groups: Sequence[Exhibit] = ()  # the likeliest first: those of the findings, and unlikely ones up to ten in all
    flags: Flags | None = None
    notes: Sequence[str] = ()  # for the user; "{3}" stands for the name of class 3


class Defense(Options):
    """Fields are the defence's settings. It sees the data only through `trainer.pool`."""

    distributed: ClassVar[bool] = True
    repairs_answers: ClassVar[bool] = False  # it reads `trainer.pool.answers`; other defences never get those samples
    wants_reference: ClassVar[bool] = False  # it reads `trainer.pool.reference`

    @abstractmethod
    def fit(self, trainer: "Trainer") -> Defended: ...
