"""Where a group's files may have come from. This helps a person to find the source, and is never evidence."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from .listing import Entry

Trait = tuple[str, str]  # a table's column or nothing, and a value
_LEAST_SHARE = 0.6  # of the members
_LEAST_RATIO = 4  # over the share among the others
_CHANCE = 1e-4
_MOST_COLUMNS = 3
_NAME_PARTS = re.compile(r"[^\W\d_]+|\d+")


def shared_origins(entries: Sequence[Entry], members: np.ndarray) -> list[str]:
    """Sentences on what far more of these rows share than other rows do, in their classes and in the whole data."""
    group, rest = [entries[row] for row in members], np.delete(np.arange(len(entries)), members).tolist()
    others, labels = [entries[row] for row in rest], {entry.label for entry in group}
    # The rest of the class is compared too, since a class's own folder or prefix says nothing.
    in_class = np.array([entry.label in labels for entry in others], bool)
    if not in_class.any():
        return []

    def telling(traits: Callable[[Entry], Iterable[Trait]], has: Callable[[Entry, Trait], bool]) -> dict[str, str]:
        """By column, the best trait with its counts."""
        best: dict[str, tuple[tuple[int, int], str]] = {}
        for trait, hits in Counter(trait for entry in group for trait in traits(entry)).items():
            if hits < _LEAST_SHARE * len(group):
                continue
            bearers = np.array([has(entry, trait) for entry in others])
            if all(_stands_out(hits, len(group), part) for part in (bearers, bearers[in_class])):
                column, value = trait
                counts = f"{hits:,} of these {len(group):,}, and {bearers.sum():,} of the other {len(others):,} samples"
                found = (hits - int(bearers.sum()), len(value)), f"{value!r}: {counts}."
                best[column] = max(best.get(column, found), found)
        return {column: words for column, (_, words) in sorted(best.items(), key=lambda item: item[1], reverse=True)}

    folders = telling(_folders, lambda entry, trait: entry.path.startswith(trait[1]))
    prefixes = telling(_prefixes, lambda entry, trait: _has_prefix(_name(entry), trait[1]))
    cells = telling(lambda entry: entry.details.items(), lambda entry, trait: entry.details.get(trait[0]) == trait[1])
    return [
        *(f"In the folder {words}" for words in folders.values()),
        *(f"With a name that begins with {words}" for words in prefixes.values()),
        *(
            f"With {column!r} in the label table set to {words}"
            for column, words in list(cells.items())[:_MOST_COLUMNS]
        ),
    ]


def _stands_out(hits: int, size: int, bearers: np.ndarray) -> bool:
    if hits / size < _LEAST_RATIO * bearers.mean():
        return False
    from scipy.stats import hypergeom

    return bool(hypergeom.sf(hits - 1, size + len(bearers), hits + bearers.sum(), size) < _CHANCE)


def _name(entry: Entry) -> str:
    return entry.path.rpartition("/")[2]


def _folders(entry: Entry) -> Iterator[Trait]:
    return (("", entry.path[: slash.end()]) for slash in re.finditer("/", entry.path))


def _prefixes(entry: Entry) -> Iterator[Trait]:
    """Whole words and numbers only: 101.png and 102.png share nothing."""
    stem = _name(entry).rsplit(".", 1)[0]
    return (("", stem[: part.end()]) for part in _NAME_PARTS.finditer(stem))


def _has_prefix(name: str, prefix: str) -> bool:
    return name.startswith(prefix) and any(part.end() == len(prefix) for part in _NAME_PARTS.finditer(name))
