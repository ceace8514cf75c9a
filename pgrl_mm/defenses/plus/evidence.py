"""How much speaks for a group being planted: signs from the data, and the experiment, summed as log-odds."""

from typing import NamedTuple

import numpy as np
from scipy.stats import binom, rankdata

from .groups import MAD_TO_DEVIATION, Group, masked_median, variety
from .spaces import FeatureSpace

_WRONG_TRUSTED = 0.01  # the chance that a trusted sample is poison after all
_WITHOUT_TRUSTED = 2.0  # without a trusted set, a wrong suspicion costs less than a miss
_DEEP_INSIDE = 0.7  # a position at which a trusted sample counts as a member


class Signs(NamedTuple):
    """Each accuses only up to a limit, so that none convicts alone."""

    size: float  # the log of the members' number, with near-duplicates counting for less
    apart: float  # the log of their distance from their class, in what classes do not differ by
    unnatural: float  # the same from the other classes, in texture alone
    mixed: float  # they resemble more classes than the rest does, and yet get their label
    doubted: float  # their labels were doubted at first, and yet are learned
    untrusted: float  # the log of how much likelier their count of trusted samples is for poison
    blurred: float  # samples lie between the group and its class
    common: float  # other classes carry the mark as often, and the members' labels do not look wrong
    # From 0 to 1: they remain the hardest of their class, which a trigger's carriers do not. It only discounts others.
    rote: float = 0.0

    def odds(self, effect: float = 0.0) -> float:
        """`effect` is the experiment's. A mark that turns other samples into this very class voids every excuse."""
        # Labels that were learned one by one, such as those of unintelligible clips, say nothing of a mark.
        telling = 1 - self.rote * (1 - effect)
        signs = self._replace(
            mixed=self.mixed * telling, doubted=self.doubted * telling, common=self.common * (1 - effect)
        )
        return float(np.dot(signs, _WEIGHTS)) + _EFFECT_WEIGHT * effect + _PRIOR


# A logistic fit to groups whose truth was known. docs/method.md says on which, and what each sign decides.
_WEIGHTS = Signs(size=1.75, apart=1.8, unnatural=2.2, mixed=7.3, doubted=7.7, untrusted=0.8, blurred=-10.2, common=-7)
_EFFECT_WEIGHT, _PRIOR = 3.05, -19.45


def size_sign(members: int, independent: float) -> float:
    return float(np.log(min((members * independent) ** 0.5, 500)))


class Examiner:
    """Reads the signs of one class's groups. Its arrays have a column for each group."""

    def __init__(self, features: FeatureSpace, texture: FeatureSpace, rows: np.ndarray, groups: list[Group]) -> None:
        self._groups, self._positions = groups, np.column_stack([group.position for group in groups])
        self.masks = self._positions > 0.5
        self._resemblances = features.resemblances(rows)
        self._own, _, _ = features.along_marks(rows, self.masks)
        self._own_texture, self._foreign_texture, self.directions = texture.along_marks(rows, self.masks)
        foreign = self._foreign_texture - np.median(self._foreign_texture, axis=0)
        # Those as far out on the opposite side show how many are there by chance.
        carriers = (np.sign(foreign) * (np.abs(foreign) > self._excess(self._own_texture) / 2)).mean(axis=0)
        # From 0 if other classes seldom carry the mark, to 1 if they do about as often as this one.
        self.elsewhere = np.interp(carriers / self.masks.mean(axis=0), (0.3, 0.8), (0, 1))

    def signs(self, doubt: np.ndarray, deficit: np.ndarray, trusted: np.ndarray) -> list[Signs]:
        """The arguments hold one entry for each sample of the class. Sizes are as if no member were a copy."""
        masks, count = self.masks, self.masks.sum(axis=0)
        followed, chance = (deficit < 0) @ masks.astype(float) / count, self._chance_of_exceeding(doubt)
        unnatural = self._distance(self._own_texture, self._foreign_texture, np.ones(self._foreign_texture.shape, bool))
        # A class's hard samples look mislabelled too, and people do not choose them to trust. But they have no mark.
        marked, lack = np.interp(unnatural, (0, 1), (0.7, 1)), self._lack_of_trusted(trusted)
        columns = (
            [size_sign(n, n) for n in count],
            self._distance(self._own, self._own, ~masks),
            unnatural,
            np.log(variety(self._resemblances, masks).clip(1, 8)) * followed * marked,
            (chance - 0.5).clip(0) * followed * marked,
            np.minimum(lack, lack * marked),
            [group.in_between for group in self._groups],
            self.elsewhere * (1 - np.interp(chance, (0.5, 0.85), (0, 1)) * followed),
            np.interp(self._chance_of_exceeding(deficit), (0.95, 0.99), (0, 1)),
        )
        return [Signs(*row) for row in np.column_stack(columns).tolist()]

    def _chance_of_exceeding(self, values: np.ndarray) -> np.ndarray:
        """That a member has a higher value than another sample of its class."""
        count = self.masks.sum(axis=0)
        return (rankdata(values) @ self.masks / count - (count + 1) / 2) / (len(values) - count)

    def _excess(self, along: np.ndarray) -> np.ndarray:
        return masked_median(along, self.masks) - masked_median(along, ~self.masks)

    def _distance(self, along: np.ndarray, others: np.ndarray, counted: np.ndarray) -> np.ndarray:
        """The members' excess over their class, in robust deviations of the `counted` among `others`."""
        deviation = MAD_TO_DEVIATION * masked_median(np.abs(others - masked_median(others, counted)), counted)
        return np.log((self._excess(along) / (deviation + 1e-9)).clip(1, 33))

    def _lack_of_trusted(self, trusted: np.ndarray) -> np.ndarray:
        if not trusted.any():
            return np.full(len(self._groups), _WITHOUT_TRUSTED)
        inside = self._positions > _DEEP_INSIDE
        found, share = inside[trusted].sum(axis=0), inside.mean(axis=0).clip(0.01, 0.99)
        ratio = binom.logpmf(found, trusted.sum(), _WRONG_TRUSTED) - binom.logpmf(found, trusted.sum(), share)
        # Trusted samples from another source would stand apart by themselves, which accuses nobody.
        comparable = (~self.masks[~trusted]).sum(axis=0) >= trusted.sum()
        return ratio.clip(max=7 * comparable)
