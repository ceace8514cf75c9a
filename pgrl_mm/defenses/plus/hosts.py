"""Samples of other classes with a group's repeated signal added. Under their own labels, they make it meaningless."""

from collections.abc import Sequence

import numpy as np

from ...data.samples import Samples
from ...training.pool import Pool
from .groups import Group, accused_mask
from .repeats import Signal

_FEWEST, _MOST, _FOR_EACH_MEMBER = 32, 256, 1.5
_STRENGTHS = (0.7, 1.8)  # the signal is an estimate, and an attacker may use it louder than it was planted
_TRIED = 48


def needs_hosts(group: Group) -> bool:
    return group.removed and group.status != "relabelled" and group.signal is not None and not group.labels_look_false


def training_hosts(pool: Pool, groups: Sequence[Group]) -> Samples | None:
    parts = []
    for group in groups:
        if needs_hosts(group):
            count = int(np.clip(_FOR_EACH_MEMBER * len(group.members), _FEWEST, _MOST))
            rows = _candidates(pool, group, groups)[_TRIED:][:count]
            parts += [_with_signal(pool, group, rows, _STRENGTHS)] if len(rows) else []
    if not parts:
        return None
    return Samples(np.concatenate([part.x for part in parts]), np.concatenate([part.y for part in parts]), [])


def trial_hosts(pool: Pool, group: Group, groups: Sequence[Group]) -> Samples:
    """Others than those that are trained on."""
    return _with_signal(pool, group, _candidates(pool, group, groups)[:_TRIED], (1, 1))


def _candidates(pool: Pool, group: Group, groups: Sequence[Group]) -> np.ndarray:
    accused = accused_mask(groups, len(pool.y))
    order = np.random.default_rng(group.label).permutation(len(pool.y))
    return order[(pool.y[order] != group.label) & ~accused[order]]


def _with_signal(pool: Pool, group: Group, rows: np.ndarray, strengths: tuple[float, float]) -> Samples:
    assert group.signal is not None
    form, rng = pool.modality.form, np.random.default_rng(len(rows))
    changed = [
        Signal(group.signal * rng.uniform(*strengths), group.signal_moves).added_to(form.to_float(sample), rng)
        for sample in pool.stored(rows)
    ]
    return Samples(form.to_stored(np.array(changed).reshape(-1, *form.shape)), pool.y[rows], [])
