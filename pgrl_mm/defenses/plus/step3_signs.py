"""Step 3, read the signs. Poison is a random draw of samples, plus a mark that other classes lack.

A natural subgroup is no such draw: it shares its class's content, or its members are alike, or it has no mark.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import entr, ndtri
from scipy.stats import rankdata

from .step2_propose import Candidate
from .step3_offsets import Offsets
from .step3_origins import COMPARED, Origin, homeliness, unit
from .step3_witness import Witness

_FOREIGN = 1200  # samples of other classes
_LIKENESS_AXES, _KINSHIP_AXES, _SCATTER_AXES = 128, 64, 48
_MOST_SOURCES, _WIDEST_GAP = 10, 50  # beyond these, more says nothing more
_WELL_MIXED = 0.5
FRINGE = 0.3  # a position from which a sample may carry the mark
_MOST_SHARED, _LEAST_BEYOND_CHANCE = 0.5, 2.0


class Signs(NamedTuple):
    """All are relative to this data, and bounded."""

    doubted: float  # the members' rank in their class by the witness's doubt
    contradicted: float  # their normal score among all samples, by how far each label trails when it is left out
    upheld: float  # the share of members that get their label from a witness that never saw the group
    scattered: float  # the entropy of the other classes that it gives them, times the share that gets one
    mixed: float  # the log of how much their scores for those classes vary, beside those classes' own samples
    size: float  # the log of their number, with copies counted once
    taught: float  # the log of what the members' scores owe to each other
    far: float  # the log of their offset from the other classes, in those classes' deviations
    far_in_texture: float
    far_from_most: float  # the same in texture, from the bulk of the other classes
    uneven: float  # the log of how much that offset differs from member to member
    apart: float  # the log of the gap that the search found between them and their class
    kin: float  # the cosine of that offset and their class's own
    typical: float  # the chance that a sample of their class lies further along that offset than another does
    borrowed: float  # without the offset, each resembles one sample of another class, as those resemble each other
    varied: float  # they lie as far from each other as a random draw from the class that they resemble most
    homely: float  # they vary in the directions in which their own class does


class Evidence(NamedTuple):
    signs: Signs
    independent: float  # the members, with copies counted once

    @property
    def upheld(self) -> float:
        return self.signs.upheld


class Spaces:
    """What the examiners of all classes share."""

    def __init__(self, points: np.ndarray, texture: np.ndarray) -> None:
        spread = points.std(axis=0) + 1e-6
        # Whitening by half keeps the first axes from deciding alone what is alike.
        self.likeness = points[:, :_LIKENESS_AXES] / np.sqrt(spread[:_LIKENESS_AXES])
        self.white = points[:, :_KINSHIP_AXES] / spread[:_KINSHIP_AXES]
        self.texture = (texture - texture.mean(axis=0)) / (texture.std(axis=0) + 1e-6)


class Examiner:
    """Reads the signs of one class's groups."""

    def __init__(
        self, witness: Witness, spaces: Spaces, doubt: np.ndarray, label: int, rng: np.random.Generator
    ) -> None:
        self._witness, self._spaces, self._doubt, self._label, self._rng = witness, spaces, doubt, label, rng
        foreign = witness.labels != label
        self._foreign = rng.permutation(
            np.flatnonzero(foreign & witness.taught if (foreign & witness.taught).any() else foreign)
        )[:_FOREIGN]
        self._points, self._texture = (
            Offsets(witness.points, self._foreign, 0.5),
            Offsets(spaces.texture, self._foreign, 0.3),
        )
        self._origins: dict[int, Origin] = {}
        self._contradicted = ndtri(rankdata(witness.deficit) / (len(witness.labels) + 1))
        self._foreign_variety = np.delete(witness.scores[self._foreign], label, axis=1).var(axis=0).sum()
        self._varying = spaces.likeness[:, :_SCATTER_AXES]
        self._foreign_scatter = np.atleast_2d(np.cov(self._varying[self._foreign].T, ddof=0))

    def evidence(self, candidate: Candidate) -> Evidence:
        witness, label, members, position = self._witness, self._label, candidate.members, candidate.group.position
        # Poison just outside the group would vouch for it.
        wide = candidate.rows[position > FRINGE]
        wide = wide if len(wide) < 2 * len(members) else members
        ordinary = self._rng.permutation(
            np.setdiff1d(candidate.rows, wide if len(wide) < len(position) - 2 else members)
        )[:_FOREIGN]
        scores = witness.scores_without(wide)[np.isin(wide, members)]
        owed = (witness.scores[members, label] - scores[:, label]).mean()
        upheld = (scores.argmax(axis=1) == label).mean()
        variety = np.delete(scores, label, axis=1).var(axis=0).sum() * len(members) / max(1, len(members) - 1)
        mixed = float(np.clip(variety / (self._foreign_variety + 1e-9), 0.03, 1.5))
        scores[:, label] = -np.inf
        resembled = self._origin(int(np.bincount(scores.argmax(axis=1)).argmax()))
        some = self._spaces.likeness[self._rng.permutation(members)[:COMPARED]]
        far, typical = self._points.compare(members, ordinary)
        far_from_most, uneven = self._texture.profile(members)
        independent = len(members) * self._others.distinct_share(some)
        signs = Signs(
            doubted=rankdata(self._doubt[candidate.rows])[candidate.group.members].mean() / len(position),
            contradicted=self._contradicted[members].mean(),
            upheld=upheld,
            scattered=self._scattering(witness.stiff.scores_without(wide)[np.isin(wide, members)], mixed),
            mixed=np.log(mixed),
            size=np.log(min(independent, 200)),
            taught=np.log(np.clip(owed, 0.01, 1)),
            far=far,
            far_in_texture=self._texture.compare(members, ordinary)[0],
            far_from_most=far_from_most,
            uneven=uneven,
            apart=np.log(min(candidate.group.separation, _WIDEST_GAP)),
            kin=self._kinship(members, ordinary),
            typical=typical,
            borrowed=max(resembled.likeness(some), self._others.likeness(some)),
            varied=resembled.variety(some),
            homely=homeliness(self._varying[members], self._varying[ordinary], self._foreign_scatter),
        )
        return Evidence(Signs(*map(float, signs)), independent)

    def has_mark(self, candidate: Candidate) -> bool:
        """Where classes lie far apart, so does every part of one. And any few samples can be cut in two."""
        sides = candidate.members, candidate.ordinary
        return any(
            space.shared(*sides) < _MOST_SHARED and space.beyond_chance(*sides) > _LEAST_BEYOND_CHANCE
            for space in (self._points, self._texture)
        )

    def _scattering(self, scores: np.ndarray, mixed: float) -> float:
        """A natural subgroup is mistaken for one class or two. Poison is drawn from many."""
        shares = np.bincount(np.delete(scores, self._label, axis=1).argmax(axis=1)) / len(scores)
        entropy = min(entr(shares).sum(), np.log(_MOST_SOURCES))
        # A group that resembles no class has scores that hardly differ, and is scattered by chance.
        return float(entropy * (scores.argmax(axis=1) != self._label).mean() * min(1, mixed / _WELL_MIXED))

    def _kinship(self, members: np.ndarray, ordinary: np.ndarray) -> float:
        own, usual, foreign = (self._spaces.white[rows].mean(axis=0) for rows in (members, ordinary, self._foreign))
        return float(unit(own - foreign) @ unit(usual - foreign))

    @cached_property
    def _others(self) -> Origin:
        return Origin(self._spaces.likeness[self._foreign])

    def _origin(self, label: int) -> Origin:
        if label not in self._origins:
            rows = np.flatnonzero((self._witness.labels == label) & self._witness.taught)
            few = len(rows) < 4
            self._origins[label] = (
                self._others if few else Origin(self._spaces.likeness[self._rng.permutation(rows)[: _FOREIGN // 4]])
            )
        return self._origins[label]
