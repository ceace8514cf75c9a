"""A cut has two sides, and beside poison the clean one has most signs of poison too. Which is the planted one?"""

from dataclasses import replace

import numpy as np

from .candidates import HARMLESS_ODDS, LEAST_VARIED, Candidate
from .score import odds_of
from .search import SMALLEST_CLASS
from .signs import Signs

_NEARER, _MORE_MIXED = 0.3, 1.0  # differences of these logs that are beyond chance
_MOST_POISON = 0.2  # of the data
_BODY_MARGIN = 3.0  # of log-odds, by which most of a class must look more planted than a rest that lies further out
_LEAST_REST = 0.15  # of a class, for the remainder to be a class still


def beside_its_class(one: Candidate, smallest: int, vouched: np.ndarray, trusted: np.ndarray) -> Candidate | None:
    """None, if the rest of its class is the planted side."""
    rest = np.setdiff1d(one.against.rows, one.completed.members)
    is_minority = len(rest) >= len(one.members) and vouched[rest].mean() < 0.5
    if is_minority and one.odds < HARMLESS_ODDS:
        return one
    other = Signs(one.against, one.completed._replace(members=rest, covers=rest[:0]), one.completed.gap)
    is_clean, bar = len(rest) >= smallest and _is_the_clean_side(one.signs, other), min(one.odds, 0)
    if is_minority:
        return None if is_clean and odds_of(other) > bar else one
    is_contested = len(rest) >= smallest and odds_of(other) > bar - _BODY_MARGIN * is_clean
    if is_contested and not _is_the_clean_side(other, one.signs):
        return None
    is_a_class = (
        len(rest) >= max(SMALLEST_CLASS, _LEAST_REST * len(one.against.rows))
        and other.independent >= SMALLEST_CLASS
        and other.varied_as_a_class >= LEAST_VARIED
    )
    # Texture alone must not cost a class its body.
    is_safe = not is_contested or one.signs.upheld >= 0.5
    return replace(one, may_go=bool((is_a_class and is_safe) or trusted[rest].sum() > 1))


def _is_the_clean_side(side: Signs, other: Signs) -> bool:
    """Its texture is nearer to that of the other classes, and not because it was drawn from them.

    Such a draw mixes their content. With few classes that hardly shows, but the other side is then too large.
    """
    is_nearer = side.far_in_texture < other.far_in_texture - _NEARER
    sizes_fit = side.share_of_class >= _LEAST_REST and other.share_of_data <= _MOST_POISON
    return bool(is_nearer and sizes_fit and side.mixed < other.mixed + _MORE_MIXED)
