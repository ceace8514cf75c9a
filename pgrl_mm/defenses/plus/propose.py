"""Step 1, propose: every group that might share a mark. Most are natural, and the test sorts them out."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import bdtr
from scipy.stats import rankdata

from ...training.pool import Pool
from .groups import Cloud, Group, find_groups, find_joint_groups, redraw, variety
from .spaces import FeatureSpace, InputSpace
from .transplant import Donors

_LEADS = 32
_SMALLEST_SEARCH, _LARGEST_SEARCH = 16, 10_000
_SAME_GROUP = 0.8
_DEEP_INSIDE = 0.7


@dataclass(frozen=True, eq=False)
class Candidate:
    label: int
    rows: np.ndarray  # of the pool: the class, or a part of it
    group: Group
    in_input: bool
    features: FeatureSpace
    variety: float  # of the members, relative to the rest of the class
    foreignness: float  # above 1, the members look more like other classes than the rest does
    spread: float  # 1 if they resemble many classes, as poison from all over does; near 0 if only one
    followed: float  # the share of members to which the network now gives their label
    trusted: int  # in the class
    trusted_inside: int
    trusted_expected: float  # in a natural subtype of this size
    luck: float  # the chance that such a subtype would hold as few

    @cached_property
    def members(self) -> np.ndarray:
        return self.rows[self.group.members]

    @cached_property
    def size(self) -> float:
        """The number of members, with near-duplicates counting for little."""
        return self.features.independent_count(self.members)

    @property
    def donors(self) -> Donors:
        return Donors(self.label, self.members, self.rows[~self.group.members])

    @property
    def promise(self) -> float:
        """Only the order of testing depends on this."""
        sharpness = self.group.separation / (self.group.in_between + 0.1)
        mixed = min(self.variety, 1.5) * np.clip(self.foreignness, 1, 4)
        return sharpness * mixed * (len(self.members) / max(self.luck, 1e-4)) ** 0.25


@dataclass
class Proposer:
    pool: Pool
    features: FeatureSpace
    inputs: InputSpace | None
    doubt: np.ndarray  # how strongly each label disagreed early in training
    rise: np.ndarray  # how much it has gained since
    runner_up: np.ndarray  # each sample's best class but its label
    rng: np.random.Generator
    joint: bool = True

    def propose(self, label: int, searchable: np.ndarray, hint: np.ndarray) -> list[Candidate]:
        """`hint` scores the pool's samples by their likeness to marks that are known already."""
        rows = np.flatnonzero(searchable & (self.pool.y == label))
        parts = math.ceil(len(rows) / _LARGEST_SEARCH)  # to bound memory
        return [found for i in range(parts) for found in self._search(label, rows[i::parts], hint[rows[i::parts]])]

    def redraw(self, candidate: Candidate) -> np.ndarray:
        if candidate.in_input and candidate.group.in_between < 0.1:
            return candidate.group.position  # the network may not have learned it
        position = redraw(self.features.cloud(candidate.rows), candidate.group, self.doubt[candidate.rows])
        trusted = candidate.rows >= self.pool.untrusted_count
        strayed = (position[trusted] > 0.5).sum() > candidate.group.members[trusted].sum() + 1  # into a natural subtype
        return candidate.group.position if strayed else position

    def _search(self, label: int, rows: np.ndarray, hint: np.ndarray) -> list[Candidate]:
        if len(rows) < _SMALLEST_SEARCH:
            return []
        cloud, doubt, rise = self.features.cloud(rows), self.doubt[rows], self.rise[rows]
        # Relabelled poison is hard at first and then suddenly easy. Clean-label poison is easy throughout.
        guesses = [_top(doubt, len(rows) // 4), _top(-doubt, len(rows) // 4)]
        hints = [_top(score, count) for score in (rise, hint) if score.any() for count in (16, 48, len(rows) // 5)]
        found: list[tuple[Group, bool]] = []
        if self.inputs:
            inputs = self.inputs.cloud(rows)
            leads = np.flatnonzero(_top(doubt, _LEADS) | _top(self.rng.random(len(rows)), 3 * _LEADS))
            found += [(group, True) for group in find_groups(inputs, leads)]
            if self.joint:
                found += [(group, False) for group in find_joint_groups(inputs, cloud, [*guesses, *cloud.guesses])]
            hints += [group.members for group, _ in sorted(found, key=lambda pair: pair[0].in_between)[:4]]
        leads = np.flatnonzero(_top(doubt, _LEADS) | _top(cloud.norms, _LEADS) | _top(-doubt, 16) | _top(rise, 16))
        if (trusted := rows >= self.pool.untrusted_count).any():
            # Poison may outnumber its class, which then gathers around the trusted prototype.
            away = -cloud.points @ cloud.points[trusted].mean(axis=0)
            hints += [_top(away, round(share * len(rows))) for share in (0.5, 0.75, 0.9)]
        found += [(group, False) for group in find_groups(cloud, leads, guesses + hints)]
        resemblances, ranks = self.features.resemblances(rows), rankdata(doubt)
        return [
            self._describe(label, rows, group, in_input, cloud, self._foreignness(rows, group, resemblances, ranks))
            for group, in_input in found
            if _is_plausible(group)
        ]

    def _foreignness(self, rows: np.ndarray, group: Group, resemblances: np.ndarray, ranks: np.ndarray) -> float:
        """How widely the members spread over other classes' looks, times the odds that one is the more doubted."""
        members = group.members
        chance = np.clip((ranks[members].mean() - (members.sum() + 1) / 2) / (~members).sum(), 0.02, 0.98)
        # The least certain part of an easy class is more doubted than the rest, and still not doubted.
        disagreeing = min(1, 4 * (self.doubt[rows[members]] > 0).mean())
        return float(variety(resemblances, members) * chance / (1 - chance) * disagreeing)

    def _describe(
        self, label: int, rows: np.ndarray, group: Group, in_input: bool, cloud: Cloud, foreignness: float
    ) -> Candidate:
        members, trusted, classes = rows[group.members], rows >= self.pool.untrusted_count, self.pool.classes
        shares = np.bincount(self.runner_up[members]) / len(members)
        inside = group.position > _DEEP_INSIDE
        # Many classes give luck many tries.
        luck = bdtr(inside[trusted].sum(), trusted.sum(), inside.mean()) * max(1, classes / 10)
        # Trusted samples from another source would stand apart by themselves, which says nothing.
        comparable = (~group.members & ~trusted).sum() >= trusted.sum() > 0
        return Candidate(
            label,
            rows,
            group,
            in_input,
            self.features,
            variety=variety(cloud.points, group.members),
            foreignness=foreignness,
            spread=min(1, 1 / np.square(shares).sum() / min(0.6 * (classes - 1), 12)),
            followed=float((self.rise[members] > self.doubt[members]).mean()),
            trusted=int(trusted.sum()),
            trusted_inside=int(inside[trusted].sum()),
            trusted_expected=inside.mean() * trusted.sum(),
            luck=min(1.0, float(luck)) if comparable else 1.0,
        )


def _is_plausible(group: Group) -> bool:
    """Any cloud can be cut in two, and such a cut stays below these."""
    return 5 < group.members.sum() < len(group.members) - 2 and group.in_between <= 0.4 and group.separation >= 3.5


def distinct(candidates: list[Candidate]) -> list[Candidate]:
    """In order of promise, and without repeats."""
    kept: list[Candidate] = []
    for candidate in sorted(candidates, key=lambda c: -c.promise):
        if all(overlap(candidate, other) < _SAME_GROUP or candidate.in_input > other.in_input for other in kept):
            kept.append(candidate)
    return kept


def overlap(first: Candidate, second: Candidate) -> float:
    if first.label != second.label:
        return 0.0
    shared = len(np.intersect1d(first.members, second.members, assume_unique=True))
    return float(shared / (len(first.members) + len(second.members) - shared))


def _top(scores: np.ndarray, count: int) -> np.ndarray:
    mask = np.zeros(len(scores), bool)
    mask[np.argsort(-scores)[:count]] = True
    return mask
