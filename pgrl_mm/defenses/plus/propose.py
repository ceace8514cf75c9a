"""Step 1, propose: every group that might share a mark. Most are natural, and the test sorts them out."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...training.pool import Pool
from .evidence import Examiner, Signs, size_sign
from .groups import Cloud, Group, find_groups, redraw, variety
from .spaces import FeatureSpace, InputSpace
from .transplant import Donors

_LEADS = 32
_SMALLEST_SEARCH, _LARGEST_SEARCH = 16, 10_000
_SAME_GROUP = 0.8
_HOPELESS = -9  # log-odds


@dataclass(frozen=True, eq=False)
class Candidate:
    label: int
    rows: np.ndarray  # of the pool: the class, or a part of it
    group: Group
    fixed: bool  # the input space shows it, so its mark is one fixed pattern
    variety: float  # of the members, relative to the rest of the class
    direction: np.ndarray  # of its mark, in texture
    elsewhere: float  # from 0 to 1: how common its mark is in other classes
    signs: Signs

    @cached_property
    def members(self) -> np.ndarray:
        return self.rows[self.group.members]

    @property
    def donors(self) -> Donors:
        return Donors(self.label, self.members, self.rows[~self.group.members])


@dataclass
class Proposer:
    pool: Pool
    features: FeatureSpace
    texture: FeatureSpace
    inputs: InputSpace | None
    doubt: np.ndarray  # how strongly each label disagreed early in training
    deficit: np.ndarray  # how strongly it does now
    rng: np.random.Generator

    def propose(self, label: int, searchable: np.ndarray, hint: np.ndarray) -> list[Candidate]:
        """`hint` scores the pool's samples by their likeness to marks that are known already."""
        rows = np.flatnonzero(searchable & (self.pool.y == label))
        count = math.ceil(len(rows) / _LARGEST_SEARCH)  # to bound memory
        parts = [rows[i::count] for i in range(count) if _SMALLEST_SEARCH <= len(rows) < searchable.sum()]
        found = [one for part in parts for one in self._search(label, part, hint[part])]
        # Counting copies is slow and can only lower the odds, so it comes last.
        return distinct([self._without_copies(one) for one in found if one.signs.odds(effect=1) >= _HOPELESS])

    def redraw(self, candidate: Candidate) -> np.ndarray:
        position = redraw(self.features.cloud(candidate.rows), candidate.group, self.doubt[candidate.rows])
        trusted = candidate.rows >= self.pool.untrusted_count
        strayed = (position[trusted] > 0.5).sum() > candidate.group.members[trusted].sum() + 1  # into a natural subtype
        if strayed:
            return candidate.group.position
        # The network may not have learned a fixed pattern, and then its features would lose members.
        return np.maximum(position, candidate.group.position) if candidate.fixed else position

    def _search(self, label: int, rows: np.ndarray, hint: np.ndarray) -> list[Candidate]:
        cloud, doubt = self.features.cloud(rows), self.doubt[rows]
        patterns = []
        if self.inputs:
            leads = _top(doubt, _LEADS) | _top(self.rng.random(len(rows)), 3 * _LEADS)
            patterns = find_groups(self.inputs.cloud(rows), np.flatnonzero(leads))
        sharpest = [group.members for group in sorted(patterns, key=lambda group: group.in_between)[:4]]
        groups = patterns + self._in_features(cloud, rows, hint, sharpest)
        trusted = rows >= self.pool.untrusted_count
        if not trusted.any():  # nothing vouches for the class, so its majority must show the mark to be its own
            groups = [g for g in groups if g.members.mean() < 0.5 or self.texture.is_further_out(rows, g.members)]
        if not groups:
            return []
        examiner = Examiner(self.features, self.texture, rows, groups)
        signs = examiner.signs(doubt, self.deficit[rows], trusted)
        varieties, directions = variety(cloud.points, examiner.masks), examiner.directions.T
        return [
            Candidate(
                label, rows, group, group in patterns, varieties[i], directions[i], examiner.elsewhere[i], signs[i]
            )
            for i, group in enumerate(groups)
        ]

    def _in_features(self, cloud: Cloud, rows: np.ndarray, hint: np.ndarray, guesses: list[np.ndarray]) -> list[Group]:
        # Relabelled poison is hard at first and then suddenly easy. Clean-label poison is easy throughout.
        doubt, rise = self.doubt[rows], self.doubt[rows] - self.deficit[rows]
        guesses = [*guesses, _top(doubt, len(rows) // 4), _top(-doubt, len(rows) // 4)]
        guesses += [_top(score, count) for score in (rise, hint) if score.any() for count in (16, 48, len(rows) // 5)]
        if (trusted := rows >= self.pool.untrusted_count).any():
            # Poison may outnumber its class, which then gathers around the trusted prototype.
            away = -cloud.points @ cloud.points[trusted].mean(axis=0)
            guesses += [_top(away, round(share * len(rows))) for share in (0.5, 0.75, 0.9)]
        leads = _top(doubt, _LEADS) | _top(cloud.norms, _LEADS) | _top(-doubt, _LEADS // 2) | _top(rise, _LEADS // 2)
        return find_groups(cloud, np.flatnonzero(leads), guesses)

    def _without_copies(self, candidate: Candidate) -> Candidate:
        size = size_sign(len(candidate.members), self.features.independent_count(candidate.members))
        return replace(candidate, signs=candidate.signs._replace(size=size))


def distinct(candidates: list[Candidate]) -> list[Candidate]:
    """The likeliest first, and without repeats."""
    kept: list[Candidate] = []
    for candidate in sorted(candidates, key=lambda c: -c.signs.odds()):
        twin = next((i for i, other in enumerate(kept) if _overlap(candidate, other) >= _SAME_GROUP), None)
        if twin is None:
            kept.append(candidate)
        elif candidate.fixed:
            kept[twin] = replace(kept[twin], fixed=True)
    return kept


def _overlap(first: Candidate, second: Candidate) -> float:
    shared = len(np.intersect1d(first.members, second.members, assume_unique=True))
    return float(shared / (len(first.members) + len(second.members) - shared))


def _top(scores: np.ndarray, count: int) -> np.ndarray:
    mask = np.zeros(len(scores), bool)
    mask[np.argsort(-scores)[:count]] = True
    return mask
