"""Deciding which of a class's groups are planted."""

from dataclasses import dataclass

import numpy as np
from scipy.stats import rankdata

from ...options import Count, NonNegative, Options, Positive, Share
from .groups import Cloud, Group, find_groups, find_joint_groups
from .spaces import FeatureSpace, InputSpace

_LEADS = 32
_SEARCH_ROUNDS = 3
_SAME_GROUP = 0.7
_COVERS = 1.5  # a mark this much more common in another class has its target there
_DEEP_INSIDE = 0.75
_MOST_LUCK = 0.1
_DOUBT_AGAINST_TRUST = 0.9
_WEAKER_GAP = 2.9
_UNMISTAKABLE_IN_FEATURES, _UNMISTAKABLE_IN_INPUT = 25.0, 15.0


def is_sizeable(members: int, class_size: int) -> bool:
    return bool(members >= min(50, 0.3 * class_size))


class Evidence(Options):
    """What a group must show. Natural subtypes are groups too, and each rule excludes one kind."""

    smallest_group: Count = 8
    least_separation: Positive = 6.0
    most_in_between: Share = 0.09  # a subtype fades into its class; a trigger is there or not
    most_elsewhere: NonNegative = 0.4  # grey pictures or one speaker's voice occur in every class
    least_variety: NonNegative = 0.7  # near-duplicates are alike in everything
    mixed_variety: NonNegative = 1.15  # samples taken from many classes vary more than one class does
    least_disagreement: Share = 0.8  # with labels this doubtful, a weaker gap is enough
    joint_search_from: Share = 0.05  # only a class with this share of strangers may have a group without a clear gap
    loose_groups: bool = True
    joint_search: bool = True

    def mislabelled(self, doubt: np.ndarray, members: np.ndarray) -> bool:
        return chance_higher(doubt, members) >= self.least_disagreement


@dataclass(frozen=True)
class Marks:
    """The planted groups of one class."""

    position: np.ndarray  # per sample, the furthest along any group's direction
    separation: float = 0.0
    in_input: bool = False

    @property
    def members(self) -> np.ndarray:
        return self.position > 0.5

    def joined(self, other: "Marks") -> "Marks":
        return Marks(
            np.maximum(self.position, other.position),
            max(self.separation, other.separation),
            self.in_input or other.in_input,
        )


@dataclass
class Inspector:
    rules: Evidence
    features: FeatureSpace
    inputs: InputSpace | None
    trusted: np.ndarray  # a mask over the pool
    doubt: np.ndarray  # how strongly each label disagreed early in training
    rng: np.random.Generator

    def inspect(self, rows: np.ndarray, known: Marks, strangers: float) -> Marks:
        """Search the samples of one class, trusted ones included, given what earlier checks found."""
        features, inputs = self.features.cloud(rows), self.inputs.cloud(rows) if self.inputs else None
        hints = [known.members]
        if inputs:
            leads = np.union1d(self._most_doubted(rows), self.rng.permutation(len(rows))[: 3 * _LEADS])
            groups = find_groups(inputs, leads)
            hints += [group.members for group in groups if group.separation >= self.rules.least_separation][:4]
            for group in self._planted(groups, rows, features, in_input=True):
                known = known.joined(Marks(group.position, group.separation, in_input=True))

        groups = self._search(features, rows, hints)
        found = self._clear_marks(groups, rows, features, known)
        if strangers >= self.rules.joint_search_from:
            if self.rules.loose_groups:
                found = found.joined(self._loose_marks(groups, rows, features, found.members | known.members))
            if self.rules.joint_search and inputs and (found.members | known.members).mean() < strangers:
                found = found.joined(self._faint_marks(rows, inputs, features))

        # A better-trained network draws the same group more exactly, so samples can return.
        redrawn = not known.in_input and (found.members & known.members).sum() > _SAME_GROUP * known.members.sum()
        return found if redrawn else known.joined(found)

    def _clear_marks(self, groups: list[Group], rows: np.ndarray, cloud: Cloud, known: Marks) -> Marks:
        """One attack may use several triggers, and the plainest hides the others until it is set aside."""
        found, left = Marks(np.zeros(len(rows))), np.arange(len(rows))
        for search_round in range(_SEARCH_ROUNDS):
            if search_round:
                cloud = self.features.cloud(rows[left])
                groups = self._search(cloud, rows[left], [])
            for group in self._planted(groups, rows[left], cloud, in_input=False):
                position = np.zeros(len(rows))
                position[left] = group.position
                found = found.joined(Marks(position, group.separation))
            remaining = np.flatnonzero(~(found.members | known.members) | self.trusted[rows])
            if len(remaining) == len(left):
                break
            left = remaining
        return found

    def _loose_marks(self, groups: list[Group], rows: np.ndarray, cloud: Cloud, proven: np.ndarray) -> Marks:
        """A trigger of uneven strength leaves no clear gap, or leaves one for only a part of its samples."""
        for group in sorted(groups, key=_blur):
            added = group.members & ~proven
            # Proven poison and the class's hard samples also make a loose group, which proves nothing new.
            if added.sum() < max(2 * proven.sum(), self.rules.smallest_group):
                continue
            if not self._stands_loosely_apart(group, self.rules.least_separation):
                continue
            # A large subtype, such as high voices, misses the trusted samples now and then, but is not mixed.
            mixed = cloud.variety(group.members) >= self.rules.mixed_variety
            extends_proof = (group.members & proven).sum() > _SAME_GROUP * proven.sum() and (
                chance_higher(self.doubt[rows][~proven], added[~proven]) >= _DOUBT_AGAINST_TRUST
            )
            if mixed and (extends_proof or self._too_large_for_luck(group, rows)):
                return Marks(group.position, group.separation)
        return Marks(np.zeros(len(rows)))

    def _faint_marks(self, rows: np.ndarray, inputs: Cloud, features: Cloud) -> Marks:
        guesses = [*_by_doubt(self.doubt[rows]), *features.guesses]
        for group in sorted(find_joint_groups(inputs, features, guesses), key=_blur):
            apart = self._stands_loosely_apart(group, self.rules.least_separation * 0.6)
            if apart and self._too_large_for_luck(group, rows):
                return Marks(group.position, group.separation)
        return Marks(np.zeros(len(rows)))

    def _too_large_for_luck(self, group: Group, rows: np.ndarray) -> bool:
        """A group needs no clear gap if it is so large that it would hardly miss the trusted samples by chance."""
        luck = (1 - group.members.mean()) ** self.trusted[rows].sum()
        return luck <= _MOST_LUCK and not self._vouched_for(group, rows)

    def _stands_loosely_apart(self, group: Group, separation: float) -> bool:
        return (
            group.separation >= separation
            and group.in_between <= self.rules.most_in_between * _WEAKER_GAP
            and group.elsewhere <= self.rules.most_elsewhere / 2
        )

    def _vouched_for(self, group: Group, rows: np.ndarray) -> bool:
        """A natural subtype holds its share of the trusted samples. Poison holds none."""
        trusted = group.position[self.trusted[rows]]
        return bool((trusted > 0.5).mean() >= group.members.mean() / 2 or trusted.max() > _DEEP_INSIDE)

    def _most_doubted(self, rows: np.ndarray) -> np.ndarray:
        return np.argsort(-self.doubt[rows])[:_LEADS]

    def _search(self, cloud: Cloud, rows: np.ndarray, hints: list[np.ndarray]) -> list[Group]:
        doubt, trusted = self.doubt[rows], self.trusted[rows]
        distance = np.square(cloud.points - cloud.points[trusted].mean(axis=0)).sum(axis=1)  # from the prototype
        leads = [self._most_doubted(rows), np.argsort(-distance)[:_LEADS], np.argsort(doubt)[: _LEADS // 2]]
        return find_groups(cloud, np.unique(np.concatenate(leads)), [*hints, *_by_doubt(doubt)])

    def _planted(self, groups: list[Group], rows: np.ndarray, features: Cloud, in_input: bool) -> list[Group]:
        """The groups that pass, keeping the sharpest of those that overlap."""
        kept: list[Group] = []
        for group in sorted(groups, key=_blur):
            repeats = any((group.members & other.members).sum() > _SAME_GROUP * group.members.sum() for other in kept)
            if not repeats and self._passes(group, rows, features, in_input):
                kept.append(group)
        return kept

    def _passes(self, group: Group, rows: np.ndarray, features: Cloud, in_input: bool) -> bool:
        rules, members = self.rules, group.members
        if members.sum() < rules.smallest_group or self._vouched_for(group, rows):
            return False
        if group.elsewhere > rules.most_elsewhere or group.rival > _COVERS:
            return False
        mislabelled = rules.mislabelled(self.doubt[rows], members)
        # One speaker or writer makes a small, sharp group, so a small one needs more to count.
        unmistakable = group.separation >= (_UNMISTAKABLE_IN_INPUT if in_input else _UNMISTAKABLE_IN_FEATURES)
        unmistakable &= group.rival <= _COVERS / 2  # covers go with relabelling; without it, a shared mark is natural
        if not (mislabelled or unmistakable or is_sizeable(members.sum(), len(rows))):
            return False
        return (
            group.separation >= rules.least_separation * (0.8 if mislabelled else 1)
            and group.in_between <= rules.most_in_between * (_WEAKER_GAP if mislabelled else 1)
            and features.variety(members) >= rules.least_variety
        )


def _blur(group: Group) -> float:
    return group.in_between


def _by_doubt(doubt: np.ndarray) -> list[np.ndarray]:
    """Two guesses: relabelled poison is hard at first, and clean-label poison is easy."""
    low, high = np.quantile(doubt, (0.25, 0.75))
    return [doubt > high, doubt < low]


def chance_higher(values: np.ndarray, mask: np.ndarray) -> float:
    """The chance that a masked sample's value exceeds another sample's."""
    return float((rankdata(values)[mask].mean() - (mask.sum() + 1) / 2) / (~mask).sum())
