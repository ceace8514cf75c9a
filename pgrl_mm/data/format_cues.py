"""Finding where the files' format goes with their class, so that a model would learn the one for the other."""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from ..errors import UnreadableError
from ..modalities.formats import Format
from .listing import Entry

_MEASURED, _FEWEST_OF_A_CLASS, _MOST_OF_A_CLASS = 256, 12, 64
_CLEARLY_MORE = 1.3
# By these, two classes differ in how many of their files are poor in a trait. A costly trait must show nearly all.
_TELLING_SHARE, _SHARE_IF_COSTLY = 0.4, 0.7
_SPARED_SHARE = 0.2  # of those poor files, which stay below the level
_CHANCE = 0.01


def equalized(form: Format, entries: Sequence[Entry]) -> Format:
    """Return a format that brings all files down to the poorer ones, in each trait that tells the classes apart."""
    by_class: dict[str, list[Entry]] = defaultdict(list)
    for entry in entries:
        by_class[entry.label].append(entry)
    if len(by_class) < 2:
        return form
    count = np.clip(_MEASURED // len(by_class), _FEWEST_OF_A_CLASS, _MOST_OF_A_CLASS)
    measured, labels = [], []
    for label, own in by_class.items():
        for row in np.random.default_rng(0).permutation(len(own))[:count]:
            with suppress(UnreadableError):
                measured.append(form.traits(own[row].content))
                labels.append(label)
    classes = np.unique(labels, return_inverse=True)[1]
    levels = {}
    for name in measured[0] if measured else ():
        share = _SHARE_IF_COSTLY if name in form.costly_traits else _TELLING_SHARE
        levels[name] = telling_level(np.array([traits[name] for traits in measured]), classes, share)
    return form.lowered_to({name: level for name, level in levels.items() if level})


def telling_level(values: np.ndarray, classes: np.ndarray, share: float = _TELLING_SHARE) -> float | None:
    """If many files of one class have clearly less than those of another, return a value that nearly all reach."""
    sizes = np.bincount(classes)
    for level in np.unique(values):
        poor, not_richer = (
            np.bincount(classes, mask) / sizes for mask in (values <= level, ~(values >= _CLEARLY_MORE * level))
        )
        if poor.max() - not_richer.min() >= share and _beyond_chance(poor, sizes):
            poorest = values[(classes == poor.argmax()) & (values <= level)]
            return float(np.quantile(poorest, _SPARED_SHARE, method="lower"))
    return None


def _beyond_chance(shares: np.ndarray, sizes: np.ndarray) -> bool:
    """Whether some class's share is too far from that of all, by Chernoff's bound."""
    own, overall = (
        np.clip([p, 1 - p], 1e-9, 1) for p in (shares, np.full(len(sizes), np.average(shares, None, sizes)))
    )
    divergence = (own * np.log(own / overall)).sum(axis=0)
    return bool((sizes * divergence).max() >= np.log(len(sizes) / _CHANCE))
