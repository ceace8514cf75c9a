"""The marks that a run has found, kept in the trainer's state so that they survive an interruption."""

import json
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from ...array_files import Arrays
from .transplant import Donors, Site, Trial

MEMBER, CORE = 0.5, 0.75  # positions along a mark's direction


@dataclass
class Mark:
    label: int
    proven: bool  # otherwise it is suspected
    trial: Trial  # the best, on the network that had learned from the group
    fixed: bool  # one pattern in the input
    relabelled: bool = False  # as far as is known
    final: Trial | None = None  # the same trial on the delivered network
    still_labelled: float | None = None  # the share of its witnesses to which that network gives their label
    remains: bool = False


class Marks:
    def __init__(self, state: Arrays, labels: np.ndarray) -> None:
        self._state, self._labels = state, labels
        state.setdefault("mark_position", np.zeros(len(labels)))
        state.setdefault("mark_owner", np.full(len(labels), -1))
        self.all = [_parse(fields) for fields in json.loads(bytes(state.get("marks", b"[]")))]

    @property
    def position(self) -> np.ndarray:
        """Per sample, the furthest along any mark's direction: 0 is ordinary, and 1 a typical member."""
        return self._state["mark_position"]

    @property
    def owner(self) -> np.ndarray:
        return self._state["mark_owner"]

    @property
    def members(self) -> np.ndarray:
        return self.position > MEMBER

    def add(self, mark: Mark, rows: np.ndarray, position: np.ndarray) -> None:
        further = (position > self.position[rows]) & ~self.members[rows]
        self.position[rows[further]], self.owner[rows[further]] = position[further], len(self.all)
        self.all.append(mark)
        self.save()

    def save(self) -> None:
        self._state["marks"] = np.frombuffer(json.dumps([asdict(mark) for mark in self.all]).encode(), np.uint8)

    def rows_of(self, number: int, least: float = MEMBER) -> np.ndarray:
        return np.flatnonzero((self.owner == number) & (self.position > least))

    def donors(self, number: int) -> Donors:
        label = self.all[number].label
        return Donors(label, self.rows_of(number), np.flatnonzero((self._labels == label) & ~self.members))


def _parse(fields: dict[str, Any]) -> Mark:
    for name in ("trial", "final"):
        if trial := fields[name]:
            fields[name] = Trial(Site(**trial.pop("site")), **trial)
    return Mark(**fields)
