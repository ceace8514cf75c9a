"""Completing a group from some of its members.

Membership is regressed on all samples. One of the class joins if its left-out score is beyond what the other
classes reach. The same serves for a search's seed, a traced input's nearest samples, and a person's answer.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...training.ridge import Ridge
from .search import MAD_TO_DEVIATION, masked_median

_PENALTY, _TEXTURE_WEIGHT = 1.0, 2.0
_ROUNDS, _FEWEST = 8, 3
_NULL_SAMPLES, _NULL_FOR_EACH_ROW = (2000, 6000), 50
_NULL_DEVIATIONS = 4  # robust ones, since covers swell a plain deviation or a quantile
_LOWEST_BAR, _HIGHEST_BAR, _COVER_BAR = 0.3, 0.6, 0.5  # of the members' median
_LEAST_SHARPNESS = 0.9  # of the seed's gap
_RUNAWAY = 0.9  # of the class's other samples


class Completed(NamedTuple):
    members: np.ndarray  # the seed's, if it faded, drifted or ran away into its class
    strength: np.ndarray  # for each sample of the class: 0 is ordinary, and 1 a typical member
    covers: np.ndarray  # samples of other classes that share what the members share
    gap: float  # between the members and the rest of the class, in that rest's robust deviations


class Completer:
    def __init__(self, points: np.ndarray, texture: np.ndarray | None, labels: np.ndarray) -> None:
        """`texture` is standardised."""
        space = points if texture is None else np.hstack([points, _TEXTURE_WEIGHT * texture])
        ridge = Ridge(space)
        inverse = ridge.fit(np.zeros((len(space), 1), np.float32), _PENALTY).inverse
        self._white = ridge.coordinates(space) * np.sqrt(inverse)
        self._leverage = np.square(self._white).sum(axis=1, keepdims=True).clip(0, 0.999)
        self._labels, self._order = labels, np.random.default_rng(0).permutation(len(labels))

    def complete(self, rows: np.ndarray, seeds: Sequence[np.ndarray], rounds: int = _ROUNDS) -> list[Completed]:
        """`rows` are those of one class that may join, in order, and each seed is some of them."""
        if not seeds:
            return []
        null = self._order[self._labels[self._order] != self._labels[rows[0]]]
        null = null[: np.clip(_NULL_FOR_EACH_ROW * len(rows), *_NULL_SAMPLES)]
        seen = np.r_[rows, null]
        white, leverage, own = self._white[seen], self._leverage[seen], np.arange(len(seen))[:, None] < len(rows)
        seeded = np.column_stack([np.isin(seen, seed) for seed in seeds])

        def scores(bearers: np.ndarray) -> np.ndarray:
            weights, used = bearers.astype(np.float32), bearers.any(axis=1)
            raw = (white @ (white[used].T @ weights[used]) - leverage * weights) / (1 - leverage)
            return raw - (np.median(raw[len(rows) :], axis=0) if len(null) else 0)

        bearers, moving, lost = seeded.copy(), np.arange(len(seeds)), np.zeros(len(seeds), bool)
        for _ in range(rounds):
            now = bearers[:, moving]
            along = scores(now)
            typical, rare = masked_median(along, now & own), _NULL_DEVIATIONS * _deviation(along[len(rows) :])
            bar = np.minimum(rare, _HIGHEST_BAR * typical)
            # A seed may hold a second, weaker trigger. So staying takes less than joining.
            grown = along > np.where(seeded[:, moving], bar, np.maximum(bar, _LOWEST_BAR * typical))
            grown &= own | (along > _COVER_BAR * typical)
            rest = own & ~seeded[:, moving]
            failed = ((grown & own).sum(axis=0) < _FEWEST) | ((grown & rest).sum(axis=0) > _RUNAWAY * rest.sum(axis=0))
            lost[moving] = failed = failed | (typical <= 0)
            bearers[:, moving] = np.where(failed, seeded[:, moving], grown)
            moving = moving[(grown != now).any(axis=0) & ~failed]
            if not len(moving):
                break

        def gap_of(along: np.ndarray, members: np.ndarray) -> np.ndarray:
            ordinary = (own & ~members) | (members == own).all(axis=0)
            usual = masked_median(along, ordinary)
            spread = MAD_TO_DEVIATION * masked_median(np.abs(along - usual), ordinary)
            return (masked_median(along, members) - usual) / (spread + 1e-6)

        # The rest of a real group sharpens it. A seed that drifts into a natural subgroup is blurred.
        before, after = scores(seeded), scores(bearers)
        gaps = gap_of(before, seeded), gap_of(after, bearers & own)
        lost |= gaps[1] < _LEAST_SHARPNESS * gaps[0]
        pairs = (before, after), (seeded, bearers), gaps
        along, bearers, gap = (np.where(lost, of_seed, of_group) for of_seed, of_group in pairs)
        members = bearers & own
        typical, rare = masked_median(along, members), _NULL_DEVIATIONS * _deviation(along[len(rows) :])
        strength = along[: len(rows)] / np.maximum(typical, 1e-6)
        return [
            Completed(
                seen[members[:, i]],
                strength[:, i],
                np.sort(null[along[len(rows) :, i] > max(_COVER_BAR * typical[i], rare[i])]),
                float(gap[i]),
            )
            for i in range(len(seeds))
        ]

    def across_classes(self, seed: np.ndarray) -> tuple[np.ndarray, float]:
        """The rows of any class that share what most of this mask shares, and their gap from all other samples."""
        bearers, gap, leverage = seed, 0.0, self._leverage[:, 0]
        for number in range(_ROUNDS + 2):
            if not _FEWEST < bearers.sum() < len(bearers) / 2:
                return np.arange(0), 0.0
            along = (self._white @ self._white[bearers].sum(axis=0) - leverage * bearers) / (1 - leverage)
            along -= np.median(along[~bearers])
            # At first the seed holds ordinary mistakes too, so its upper part is typical.
            typical, spread = np.quantile(along[bearers], 0.75 if number < 3 else 0.5), _deviation(along[~bearers])
            bearers, gap = along > max(0.45 * typical, 3 * spread), float(typical / spread)
        return np.flatnonzero(bearers), gap


def _deviation(centred: np.ndarray) -> np.ndarray:
    middle = np.median(np.abs(centred), axis=0) if len(centred) else np.zeros(centred.shape[1])
    return MAD_TO_DEVIATION * middle + 1e-6
