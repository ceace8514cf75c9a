"""A completed and scored group, before anything is decided."""

from dataclasses import dataclass

import numpy as np

from .completion import Completed
from .groups import SAME_GROUP
from .origins import COMPARED
from .repeats import Signal
from .signs import ClassComparison, Signs

HARMLESS_ODDS = -4.0  # below them nothing is done with a group, so it needs no closer look
LEAST_VARIED = -0.9  # members that lie closer together are copies or takes of one thing, whatever they repeat
_UNMIXED, _SCATTERED, _TRIGGER_GAP = -1.1, 0.2, 10
_INSIDE, _SHARPER = 0.9, 1.5


@dataclass(frozen=True, eq=False)
class Candidate:
    label: int
    members: np.ndarray
    completed: Completed
    against: ClassComparison
    signs: Signs
    odds: float
    may_go: bool = True
    signal: Signal | None = None

    @property
    def may_repeat(self) -> bool:
        return self.signs.varied >= LEAST_VARIED

    @property
    def distinct(self) -> float:
        """How many members were seen to be no near copies of each other."""
        return self.signs.independent * min(1, COMPARED / len(self.completed.members))

    @property
    def has_its_own_content(self) -> bool:
        """No other class claims it, and it is not far apart: a part of its class, or of a catch-all class.

        Where classes lie far apart, the other signs cannot tell such a part from a trigger.
        """
        signs = self.signs
        unclaimed = signs.upheld >= 0.5 or (signs.mixed < _UNMIXED and signs.scattered > _SCATTERED)
        return bool(unclaimed and signs.apart < np.log(_TRIGGER_GAP))

    def has_sharper_core(self, core: "Candidate") -> bool:
        """Poison together with a natural cluster can outscore the poison alone, but its gap is narrower."""
        return bool(
            core.odds > min(self.odds, 0)
            and core.completed.gap > _SHARPER * self.completed.gap
            and len(core.members) < SAME_GROUP * len(self.members)
            and np.isin(core.members, self.members).mean() > _INSIDE
        )
