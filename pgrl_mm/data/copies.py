"""Finding near copies by their content: augmented copies, frames of one scene, windows of one recording."""

import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..modalities.formats import Format
from ..modalities.likeness import Likeness, Limit
from ..plurals import counted
from .storage import chunks_of

_LINKS = 3  # that a sample seeks; a larger group hangs together through its members
_OUTSIDERS = 256  # a small class has too few samples to show how close ordinary ones are
_AT_ONCE = 512
# Links up to each distance may gather this share of a class. Samples that are alike by nature form loose chains.
_LARGEST_SHARES = {1: 0.1, 0.75: 0.2, 0.5: 0.5, 0.25: 0.5, 0: 1}
_NOTABLE_SHARE = 0.2
_SMALL_GROUP = 12  # is allowed at any distance, in a class of twice its size


@dataclass(frozen=True)
class Copies:
    pairs: np.ndarray  # of rows
    distances: np.ndarray  # as shares of what is allowed; 0 for the very same content
    labels: np.ndarray  # of all rows

    def __bool__(self) -> bool:
        return len(self.pairs) > 0

    def groups(self, subjects: Sequence[object] | np.ndarray | None = None) -> np.ndarray:
        """Give each row a number that it shares with its copies, and with the rows of its subject.

        Where a chain of copies would take in much of a class, only its closer links count.
        """
        from scipy.sparse import coo_array, csgraph  # slow to import, and predicting needs none of it

        count = len(self.labels)
        ties = np.empty((0, 2), int) if subjects is None else _with_first(subjects)
        groups, sizes, unsettled = np.arange(count), np.bincount(self.labels), np.ones(count, bool)
        for step, (limit, share) in enumerate(_LARGEST_SHARES.items()):
            links = np.r_[self.pairs[self.distances <= limit], ties]
            graph = coo_array((np.ones(len(links)), tuple(links.T)), (count, count))
            found = csgraph.connected_components(graph, directed=False)[1].astype(int)
            groups[unsettled] = step * count + found[unsettled]
            _, cell, members = np.unique(found * len(sizes) + self.labels, return_inverse=True, return_counts=True)
            most = np.maximum(share * sizes, np.minimum(_SMALL_GROUP, sizes / 2))
            unsettled &= np.isin(found, found[members[cell] > most[self.labels]])
        return np.unique(groups, return_inverse=True)[1]

    def notes(self, tested: np.ndarray) -> list[str]:
        """Say what became of the copies when these rows were held out."""
        sizes, notes = np.bincount(self.groups()), []
        if len(sizes := sizes[sizes > 1]):
            groups = counted(len(sizes), "group")
            notes.append(f"{sizes.sum():,} samples are near copies, in {groups}, and each group stays on one side.")
        across = self.pairs[np.isin(self.pairs, tested).sum(axis=1) == 1]
        if (chained := np.isin(tested, across)).any() and chained.mean() >= _NOTABLE_SHARE:
            notes.append(
                f"{chained.sum():,} of the {len(tested):,} held-out samples are much like training samples, as is a "
                "large part of their class. The accuracy on new data may be lower."
            )
        return notes

    def among(self, rows: np.ndarray) -> "Copies":
        """Those within these sorted rows, which are numbered anew."""
        kept = np.isin(self.pairs, rows).all(axis=1)
        return Copies(np.searchsorted(rows, self.pairs[kept]), self.distances[kept], self.labels[rows])


def find_copies(form: Format, stored: np.ndarray, labels: np.ndarray, nearly: bool = True) -> Copies:
    """Find the pairs that are the same under any labels, and those of one class that are `nearly` so."""
    likeness = form.likeness()
    rank = min(likeness.rank, len(labels) // 4, _OUTSIDERS // 4)
    same = _with_first([zlib.crc32(sample.data) << 32 | zlib.adler32(sample.data) for sample in stored])
    if rank <= _LINKS or not nearly:
        return Copies(same, np.zeros(len(same)), labels)
    close, distances, ordinary = map(np.concatenate, zip(*_search(likeness, stored, labels, rank), strict=True))
    order = np.argsort(distances, kind="stable")
    close, first = np.unique(np.sort(close[order], axis=1), axis=0, return_index=True)
    confirmed = likeness.confirm(stored, close, ordinary) if len(close) else np.zeros(0, bool)
    return Copies(np.r_[same, close[confirmed]], np.r_[np.zeros(len(same)), distances[order][first][confirmed]], labels)


def _with_first(keys: Sequence[object] | np.ndarray) -> np.ndarray:
    """Pairs each row with the first that has its key."""
    first: dict[object, int] = {}
    pairs = np.array([(first.setdefault(key, row), row) for row, key in enumerate(keys)])
    return pairs[pairs[:, 0] < pairs[:, 1]]


def _search(likeness: Likeness, stored: np.ndarray, labels: np.ndarray, rank: int) -> Iterator[tuple[np.ndarray, ...]]:
    """For each class and sketch: the close pairs, their distances, and pairs of ordinary neighbours."""

    def sketched(rows: np.ndarray) -> list[np.ndarray]:
        parts = (likeness.sketches(stored[chunk]) for chunk in chunks_of(stored, rows))
        return [np.concatenate(sketch) for sketch in zip(*parts, strict=True)]

    spread = np.arange(0, len(labels), (len(labels) - 1) // _OUTSIDERS + 1)
    of_spread = sketched(spread)
    for label in np.unique(labels):
        own, outside = np.flatnonzero(labels == label), labels[spread] != label
        rows = np.r_[own, spread[outside]]
        for points, others, limit in zip(sketched(own), of_spread, likeness.limits, strict=True):
            close, distances, ordinary = _close_pairs(points, others[outside], limit, rank)
            yield rows[close], distances, rows[ordinary]


def _close_pairs(points: np.ndarray, outsiders: np.ndarray, limit: Limit, rank: int) -> tuple[np.ndarray, ...]:
    """Lowe's ratio test, which holds a sample's nearest neighbours against an ordinary one."""
    count, everyone = len(points), np.concatenate([points, outsiders])
    neighbours, distances = np.empty((count, rank), int), np.empty((count, rank))
    for rows in np.array_split(np.arange(count), count // _AT_ONCE + 1):
        unlike = -points[rows] @ everyone.T
        unlike[np.arange(len(rows)), rows] = np.inf
        nearest = np.argpartition(unlike, rank - 1)[:, :rank]
        neighbours[rows] = np.take_along_axis(nearest, np.take_along_axis(unlike, nearest, 1).argsort(), 1)
        distances[rows] = np.sqrt((2 + 2 * np.take_along_axis(unlike, neighbours[rows], 1)).clip(1e-9))
    allowed = np.maximum(limit.share * distances[:, -1], limit.distance)
    first, place = np.nonzero(neighbours[:, :_LINKS] < count)
    second = neighbours[first, place]
    shares = distances[first, place] / np.minimum(allowed[first], allowed[second])
    ordinary = np.column_stack([np.arange(count), neighbours[:, -1]])
    return np.column_stack([first, second])[shares < 1], shares[shares < 1], ordinary
