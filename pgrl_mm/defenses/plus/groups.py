"""A group of samples of one class, and what is known of it."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace

import numpy as np

from ...array_files import Arrays, prefixed, under
from ..base import Status, Term

SAME_GROUP = 0.8  # the share of their samples that two groups have in common, from which they are one


@dataclass(frozen=True, eq=False)
class Group:
    label: int
    members: np.ndarray  # rows, in order
    strength: np.ndarray  # for each member, how clearly it belongs: 0 is an ordinary sample, and 1 a typical member
    beliefs: np.ndarray  # for each member, the class probabilities of a model that never saw the group
    terms: dict[Term, float]  # of the log-odds that it was planted
    price: float  # the accuracy that leaving it out costs, if it is innocent
    status: Status = "unlikely"
    may_be_false: bool = False  # its labels look false, and the data is fit to judge that
    signal: np.ndarray | None = None  # what members repeat exactly
    bearers: np.ndarray = field(default_factory=lambda: np.arange(0))  # the rows that hold that signal
    covers: np.ndarray = field(default_factory=lambda: np.arange(0))  # other classes' rows that share its trigger

    @property
    def odds(self) -> float:
        return sum(self.terms.values())

    def part(self, places: np.ndarray) -> "Group":
        return replace(self, members=self.members[places], strength=self.strength[places], beliefs=self.beliefs[places])

    @property
    def labels_look_false(self) -> bool:
        return bool((self.beliefs.argmax(axis=1) == self.label).mean() < 0.5)

    @property
    def accused(self) -> bool:
        return self.status != "unlikely"

    @property
    def removed(self) -> bool:
        return self.status in ("relabelled", "left out")


def mask_of(groups: Sequence[Group], samples: int) -> np.ndarray:
    mask = np.zeros(samples, bool)
    for group in groups:
        mask[group.members] = True
    return mask


def removed_mask(groups: Sequence[Group], samples: int) -> np.ndarray:
    return mask_of([group for group in groups if group.removed], samples)


def groups_to_arrays(groups: Sequence[Group]) -> Arrays:
    """For a checkpoint."""
    arrays, plain = Arrays(), []
    for number, group in enumerate(groups):
        values = {each.name: getattr(group, each.name) for each in fields(group)}
        arrays |= prefixed(str(number), {name: v for name, v in values.items() if isinstance(v, np.ndarray)})
        plain.append({name: v for name, v in values.items() if not isinstance(v, np.ndarray)})
    return arrays | {"groups": np.frombuffer(json.dumps(plain).encode(), np.uint8)}


def groups_from_arrays(arrays: Arrays) -> list[Group]:
    plain = json.loads(arrays["groups"].tobytes())
    return [Group(**values | under(str(number), arrays)) for number, values in enumerate(plain)]
