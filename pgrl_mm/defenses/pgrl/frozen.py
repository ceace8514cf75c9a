"""PGRL's variant for frozen features. They never change, so LCV and FDE speak once, and the head is fitted once."""

from functools import partial

import numpy as np
from scipy.special import expit, softmax

from ...networks.probe import Probe
from ...training.plain import install_head, solve_head
from ...training.ridge import Ridge, one_hot
from ...training.trainer import Trainer
from ..base import Defended, Verdicts
from .algorithm import DISAGREES, FAR
from .groups import find_groups, sample_odds, spaces_of
from .settings import PgrlSettings

SETTINGS_OF_FROZEN = (
    *("transport", "epsilon", "sinkhorn_iterations", "marginals", "tolerance"),
    *("umap_dimensions", "umap_epochs", "trusted_rank", "least_odds", "unlearning_odds"),
)
_TEMPERATURE = 0.1  # of a ridge's scores


def fit_frozen(settings: PgrlSettings, trainer: Trainer) -> Defended:
    """Fit the head without the groups that look like poison, and return it with those as suspects."""
    pool, network = trainer.pool, trainer.network("main")
    assert isinstance(network, Probe)
    spaces, count = spaces_of(trainer, partial(trainer.features, network)), pool.untrusted_count
    groups = trainer.cluster.from_leader(lambda: list(find_groups(spaces, pool.y, count, settings, trainer.seed)))
    odds = sample_odds(groups, len(pool.y))
    install_head(trainer, "train", network, solve_head(trainer, network, *lessons(spaces[0], pool.y, odds, settings)))
    disagrees = sample_odds((group for group in groups if group.signs.contradicted > 0.5), count) > settings.least_odds
    reasons = np.where(disagrees, f"{DISAGREES}; {FAR}", FAR)
    return Defended(network, Verdicts(odds[:count] > settings.least_odds, expit(odds[:count]), reasons))


def lessons(
    points: np.ndarray, labels: np.ndarray, odds: np.ndarray, settings: PgrlSettings
) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows to train on, and class probabilities for all samples.

    Suspects are left out, and the surest are unlearned: they teach whichever other classes the rest takes them for.
    """
    targets, kept = one_hot(labels, labels.max() + 1), odds <= settings.least_odds
    if (sure := ~kept & (odds > settings.unlearning_odds)).any():
        kernel, bias = Ridge(points[kept]).fit(targets[kept]).linear()
        scores = np.where(targets[sure], -np.inf, points[sure] @ kernel + bias)
        targets[sure] = softmax(scores / _TEMPERATURE, axis=1)
    return np.flatnonzero(kept | sure), targets
