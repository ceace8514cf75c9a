"""The signs of poison. It is a random draw of samples, plus a trigger that other classes lack.

A natural subgroup is no such draw: it shares its class's content, or its members are alike, or it is no edit.
All signs are relative to this data, and bounded. Each is computed only if it is asked for.
"""

from functools import cached_property

import numpy as np
from scipy.special import entr, ndtri
from scipy.stats import rankdata

from ..base import Term
from .completion import Completed
from .edits import EditLikeness
from .geometry import COMPARED, Offsets, Origin, unit
from .label_model import LabelModel

_FOREIGN = 1200  # samples of other classes
_LIKENESS_AXES, _ALIGNMENT_AXES = 128, 64
_MOST_SOURCES, LARGEST_SIZE = 10, 50  # beyond these, more says nothing more
CONTRADICTED = 0, 1  # its bounds: wrong labels without a trigger go further
_WELL_MIXED, _USUAL_FAR, _VARIED_ENOUGH = 0.5, 3.0, -0.5
_USUAL_RATE, _HIGHEST_RATE = 0.1, 0.3  # of poison in the data
_MOST_SHARED, _LEAST_BEYOND_CHANCE = 0.5, 2.0
# The term to which each sign adds, and whether poison has more of it (1) or less (−1).
SIGNS: dict[str, tuple[Term, int]] = {
    "crowding": ("prior", -1),
    **dict.fromkeys(("size", "far", "far_in_texture"), ("apart", 1)),
    **dict.fromkeys(("far_but_upheld", "aligned", "shared_in_texture", "uneven"), ("apart", -1)),
    **dict.fromkeys(("contradicted", "scattered", "mixed"), ("labels", 1)),
    "hard_class": ("labels", -1),
    **dict.fromkeys(("borrowed", "belonging", "unrelated"), ("content", 1)),
    **dict.fromkeys(("edited", "edited_in_texture"), ("edit", 1)),
}


class Comparison:
    """What the signs of every class are read against."""

    def __init__(self, model: LabelModel, texture: np.ndarray, copies: np.ndarray, edits: EditLikeness | None) -> None:
        """`texture` is standardised, and near copies have the same number in `copies`."""
        self.model, self.texture, self.copies, self.edits = model, texture, copies, edits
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
        self.label = int(model.labels[rows[0]])
        foreign = whole.order[model.labels[whole.order] != self.label][:_FOREIGN]
        self.foreign = foreign if len(foreign) else np.flatnonzero(model.labels != self.label)
        self.points = Offsets(model.points[rows], model.points[self.foreign], 0.5)
        self.texture = Offsets(whole.texture[rows], whole.texture[self.foreign], 0.3)
        self.others = Origin(whole.likeness[self.foreign])
        self.foreign_variety = np.delete(model.scores[self.foreign[: _FOREIGN // 4]].var(axis=0), self.label).sum()
        self.foreign_centre = whole.white[self.foreign].mean(axis=0)


class Signs:
    def __init__(self, against: ClassComparison, completed: Completed) -> None:
        self._class, self._whole, self._model = against, against.whole, against.whole.model
        self._members = completed.members
        # Covers and poison would each teach that the other's label is wrong, so both are left out.
        self._bearers = np.r_[completed.members, completed.covers]
        self._inside = np.isin(against.rows, completed.members)
        self._rest = against.rows[~self._inside]

    def __getitem__(self, name: str) -> float:
        return float(getattr(self, name))

    @property
    def has_edits(self) -> bool:
        return self._whole.edits is not None

    @cached_property
    def stands_out(self) -> bool:
        """It has something that its class lacks. Where classes lie far apart, so does every part of one."""
        return len(self._rest) > 0 and any(
            space.shared(self._inside) < _MOST_SHARED and space.beyond_chance(self._inside) > _LEAST_BEYOND_CHANCE
            for space in (self._class.points, self._class.texture)
        )

    @cached_property
    def independent(self) -> float:
        """The number of members, with near copies counted once."""
        known = len(np.unique(self._whole.copies[self._members]))
        return min(known, len(self._members) * self._class.others.distinct_share(self._some))

    @property
    def distinct(self) -> float:
        """How many members were seen to be no near copies of each other."""
        return self.independent * min(1, COMPARED / len(self._members))

    @cached_property
    def upheld(self) -> float:
        """The share of members that get their label from a model that never saw the group."""
        return (self._scores.argmax(axis=1) == self._class.label).mean()

    @cached_property
    def belonging(self) -> float:
        return self._model.belonging(self._members, self._bearers, self._rest, self._class.foreign)

    @cached_property
    def varied(self) -> float:
        """They lie as far from each other as a random draw does, from their class and from the one most like them."""
        return min(origin.variety(self._some) for origin in (self._resembled, self._own_class) if origin)

    @property
    def unrelated(self) -> float:
        """`varied`, as far as it tells takes of one thing from a random draw."""
        return min(self.varied, _VARIED_ENOUGH)

    @property
    def size(self) -> float:
        return np.log(min(self.independent, LARGEST_SIZE))

    @property
    def crowding(self) -> float:
        """The log of their share of the data, beyond the share that attacks usually stay below."""
        return np.log(np.clip(len(self._members) / len(self._model.labels), _USUAL_RATE, _HIGHEST_RATE) / _USUAL_RATE)

    @cached_property
    def far(self) -> float:
        return self._class.points.far(self._inside)

    @cached_property
    def far_in_texture(self) -> float:
        return self._class.texture.far(self._inside)

    @property
    def far_but_upheld(self) -> float:
        """A kind within a class lies as far apart as a trigger, so distance says less where the labels hold."""
        return self.upheld * (self.far - _USUAL_FAR)

    @cached_property
    def shared_in_texture(self) -> float:
        return np.clip(self._class.texture.shared(self._inside), -0.5, 1)

    @cached_property
    def uneven(self) -> float:
        return self._class.texture.uneven(self._inside)

    @cached_property
    def aligned(self) -> float:
        """The cosine of their offset from the other classes and their class's own."""
        own, usual = (self._whole.white[rows].mean(axis=0) for rows in (self._members, self._rest))
        return unit(own - self._class.foreign_centre) @ unit(usual - self._class.foreign_centre)

    @property
    def contradicted(self) -> float:
        """How far their labels trail, as a normal score among all samples, while the other members are learned from."""
        return self._whole.contradicted[self._members].mean().clip(*CONTRADICTED)

    @property
    def hard_class(self) -> float:
        """The share of the rest of their class whose labels are contradicted too."""
        return (self._model.deficit[self._rest] > 0).mean()

    @cached_property
    def mixed(self) -> float:
        """The log of how much their scores for other classes vary, beside those classes' own samples."""
        count = len(self._members)
        variety = np.delete(self._scores.var(axis=0), self._class.label).sum() * count / max(1, count - 1)
        return np.log(np.clip(variety / (self._class.foreign_variety + 1e-9), 0.03, 1))

    @cached_property
    def scattered(self) -> float:
        """The entropy of the classes that they are taken for. A natural subgroup is mistaken for one or two."""
        count, label = len(self._members), self._class.label
        scores = self._model.scores_without(self._bearers, steady=True)[:count]
        shares = np.bincount(np.delete(scores, label, axis=1).argmax(axis=1)) / count
        entropy = min(entr(shares).sum(), np.log(_MOST_SOURCES))
        # A group that resembles no class has scores that hardly differ, and is scattered by chance.
        mixed = min(1, np.exp(self.mixed) / _WELL_MIXED)
        return entropy * mixed * (scores.argmax(axis=1) != label).mean() * (1 - self.upheld)

    @cached_property
    def borrowed(self) -> float:
        """Without the offset, each resembles one sample of its source: its own class if its label is upheld."""
        foreign = max(self._resembled.likeness(self._some), self._class.others.likeness(self._some))
        own = self._own_class.likeness(self._some) if self._own_class and self.upheld else foreign
        return self.upheld * own + (1 - self.upheld) * foreign

    @property
    def edited(self) -> float:
        return self._edit_likeness[0]

    @property
    def edited_in_texture(self) -> float:
        return self._edit_likeness[1]

    @cached_property
    def _edit_likeness(self) -> list[float]:
        assert self._whole.edits
        return self._whole.edits.of(self._members, self._rest)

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
    def _own_class(self) -> Origin | None:
        rows = np.random.default_rng(0).permutation(self._rest)[: _FOREIGN // 4]
        return Origin(self._whole.likeness[rows]) if len(rows) >= 4 else None
