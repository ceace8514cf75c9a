"""The signs of poison. It is a random draw of samples, plus a trigger that other classes lack.

A natural subgroup is no such draw: it shares its class's content, or its members are alike, or it has no trigger.
All signs are relative to this data, and bounded. Each is computed only if it is asked for.
"""

from functools import cached_property

import numpy as np
from scipy.special import entr, ndtri
from scipy.stats import rankdata

from .completion import Completed
from .label_model import LabelModel
from .offsets import Offsets
from .origins import COMPARED, Origin, own_variation, unit

_FOREIGN = 1200  # samples of other classes
_LIKENESS_AXES, _ALIGNMENT_AXES, _SCATTER_AXES = 128, 64, 48
_MOST_SOURCES, _WIDEST_GAP, _LARGEST_SIZE = 10, 50, 200  # beyond these, more says nothing more
_WELL_MIXED = 0.5
_MOST_SHARED, _LEAST_BEYOND_CHANCE = 0.5, 2.0
# Those that the score may use, and whether poison has more of each (1) or less (−1).
DIRECTIONS = {
    **dict.fromkeys(("doubted", "contradicted", "scattered", "mixed", "size", "self_taught", "apart"), 1),
    **dict.fromkeys(("far", "far_in_texture", "far_from_most", "borrowed", "varied"), 1),
    **dict.fromkeys(("upheld", "uneven", "aligned", "typical", "varies_as_its_class"), -1),
}


class Comparison:
    """What the signs of every class are read against."""

    def __init__(self, model: LabelModel, texture: np.ndarray) -> None:
        """`texture` is standardised."""
        self.model, self.texture, self.deficit = model, texture, model.refitted_deficit()
        spread = model.points.std(axis=0) + 1e-6
        # Whitening by half keeps the first axes from deciding alone what is alike.
        self.likeness = model.points[:, :_LIKENESS_AXES] / np.sqrt(spread[:_LIKENESS_AXES])
        self.white = model.points[:, :_ALIGNMENT_AXES] / spread[:_ALIGNMENT_AXES]
        self.contradicted = ndtri(rankdata(model.deficit) / (len(model.labels) + 1))
        self.order = np.random.default_rng(0).permutation(np.flatnonzero(model.used))
        self._origins: dict[int, Origin | None] = {}

    def origin(self, label: int) -> Origin | None:
        if label not in self._origins:
            rows = self.order[self.model.labels[self.order] == label][: _FOREIGN // 4]
            self._origins[label] = Origin(self.likeness[rows]) if len(rows) >= 4 else None
        return self._origins[label]


class ClassComparison:
    """The same for the groups among these rows of one class."""

    def __init__(self, whole: Comparison, rows: np.ndarray) -> None:
        self.whole, self.rows, model = whole, rows, whole.model
        self.label, self.ranks = int(model.labels[rows[0]]), rankdata(whole.deficit[rows]) / len(rows)
        foreign = whole.order[model.labels[whole.order] != self.label][:_FOREIGN]
        self.foreign = foreign if len(foreign) else np.flatnonzero(model.labels != self.label)
        self.points = Offsets(model.points[rows], model.points[self.foreign], 0.5)
        self.texture = Offsets(whole.texture[rows], whole.texture[self.foreign], 0.3)
        self.others = Origin(whole.likeness[self.foreign])
        self.foreign_variety = np.delete(model.scores[self.foreign[: _FOREIGN // 4]].var(axis=0), self.label).sum()
        self.foreign_centre = whole.white[self.foreign].mean(axis=0)


class Signs:
    def __init__(self, against: ClassComparison, completed: Completed, seed_gap: float) -> None:
        self._class, self._whole, self._model = against, against.whole, against.whole.model
        self._members, self._gaps = completed.members, (seed_gap, completed.gap)
        # Covers and poison would each teach that the other's label is wrong, so both are left out.
        self._bearers = np.r_[completed.members, completed.covers]
        self._inside = np.isin(against.rows, completed.members)
        self._has_rest = not self._inside.all()

    def __getitem__(self, name: str) -> float:
        return float(getattr(self, name))

    @cached_property
    def stands_out(self) -> bool:
        """It has something that its class lacks. Where classes lie far apart, so does every part of one."""
        return self._has_rest and any(
            space.shared(self._inside) < _MOST_SHARED and space.beyond_chance(self._inside) > _LEAST_BEYOND_CHANCE
            for space in (self._class.points, self._class.texture)
        )

    @cached_property
    def independent(self) -> float:
        """The number of members, with near copies counted once."""
        return len(self._members) * self._class.others.distinct_share(self._some)

    @property
    def share_of_class(self) -> float:
        return self._inside.mean()

    @property
    def share_of_data(self) -> float:
        return len(self._members) / len(self._model.labels)

    @property
    def size(self) -> float:
        return np.log(min(self.independent, _LARGEST_SIZE))

    @property
    def doubted(self) -> float:
        """The members' rank in their class, by how far their labels trail."""
        return self._class.ranks[self._inside].mean()

    @property
    def contradicted(self) -> float:
        """The same as a normal score among all samples, while the other members are learned from."""
        return self._whole.contradicted[self._members].mean()

    @property
    def upheld(self) -> float:
        """The share of members that get their label from a model that never saw the group."""
        return (self._scores.argmax(axis=1) == self._class.label).mean()

    @property
    def self_taught(self) -> float:
        """The log of what the members' scores owe to each other."""
        owed = (self._model.scores[self._members] - self._scores)[:, self._class.label].mean()
        return np.log(np.clip(owed, 0.01, 1))

    @property
    def mixed(self) -> float:
        """The log of how much their scores for other classes vary, beside those classes' own samples."""
        count = len(self._members)
        variety = np.delete(self._scores.var(axis=0), self._class.label).sum() * count / max(1, count - 1)
        return np.log(np.clip(variety / (self._class.foreign_variety + 1e-9), 0.03, 1.5))

    @property
    def scattered(self) -> float:
        """The entropy of the classes that they are taken for. A natural subgroup is mistaken for one or two."""
        scores = self._model.scores_without(self._bearers, steady=True)[: len(self._members)]
        shares = np.bincount(np.delete(scores, self._class.label, axis=1).argmax(axis=1)) / len(scores)
        entropy = min(entr(shares).sum(), np.log(_MOST_SOURCES))
        # A group that resembles no class has scores that hardly differ, and is scattered by chance.
        return entropy * (scores.argmax(axis=1) != self._class.label).mean() * min(1, np.exp(self.mixed) / _WELL_MIXED)

    @property
    def apart(self) -> float:
        """The log of the gap between them and their class: the mean of the search's and the completion's."""
        return np.log(np.clip(self._gaps, 1, _WIDEST_GAP)).mean()

    @property
    def far(self) -> float:
        return self._class.points.far(self._inside)

    @property
    def far_in_texture(self) -> float:
        return self._class.texture.far(self._inside)

    @property
    def far_from_most(self) -> float:
        return self._class.texture.profile(self._inside)[0]

    @property
    def uneven(self) -> float:
        return self._class.texture.profile(self._inside)[1]

    @property
    def aligned(self) -> float:
        """The cosine of their offset from the other classes and their class's own."""
        own, usual = (self._whole.white[rows].mean(axis=0) - self._class.foreign_centre for rows in self._sides)
        return unit(own) @ unit(usual)

    @property
    def typical(self) -> float:
        """The chance that a sample of their class lies further along their offset than another does."""
        return self._class.points.typical(self._inside) if self._has_rest else 1

    @property
    def borrowed(self) -> float:
        """Without the offset, each resembles one sample of its source: its own class if its label is upheld."""
        foreign = max(self._resembled.likeness(self._some), self._class.others.likeness(self._some))
        own = self._rest.likeness(self._some) if self._rest and self.upheld else foreign
        return self.upheld * own + (1 - self.upheld) * foreign

    @cached_property
    def varied(self) -> float:
        """They lie as far from each other as a random draw does, from their class and from the one most like them."""
        return min(self.varied_as_a_class, self._rest.variety(self._some) if self._rest else np.inf)

    @cached_property
    def varied_as_a_class(self) -> float:
        return self._resembled.variety(self._some)

    @property
    def varies_as_its_class(self) -> float:
        """They vary in the directions in which their own class does, and not in the other classes'."""
        parts = (self._whole.likeness[rows[:_FOREIGN], :_SCATTER_AXES] for rows in (*self._sides, self._class.foreign))
        return own_variation(*parts)

    @property
    def _sides(self) -> tuple[np.ndarray, np.ndarray]:
        return self._members, self._class.rows[~self._inside] if self._has_rest else self._members

    @cached_property
    def _scores(self) -> np.ndarray:
        return self._model.scores_without(self._bearers)[: len(self._members)]

    @cached_property
    def _some(self) -> np.ndarray:
        return self._whole.likeness[np.random.default_rng(0).permutation(self._members)[:COMPARED]]

    @cached_property
    def _resembled(self) -> Origin:
        others = np.where(np.arange(self._model.classes) == self._class.label, -np.inf, self._scores)
        return self._whole.origin(int(np.bincount(others.argmax(axis=1)).argmax())) or self._class.others

    @cached_property
    def _rest(self) -> Origin | None:
        rows = np.random.default_rng(0).permutation(self._class.rows[~self._inside])[: _FOREIGN // 4]
        return Origin(self._whole.likeness[rows]) if len(rows) >= 4 else None
