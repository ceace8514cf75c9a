"""Fitting the measures by which an input is `unfamiliar`.

They ignore the labels. A trained network draws its own samples closer to their class's mean than new ones, so a bar on
the distance from that mean would flag one ordinary input in ten. The distance from the mean of all classes holds.
benchmarks/results/unfamiliar.py measures the result.
"""

from collections.abc import Callable

import numpy as np
from sklearn.preprocessing import normalize
from sklearn.utils.extmath import randomized_svd

from ..networks.flags import Familiarity
from ..networks.scaler import floored_variance

_FAR_SHARE, _LONELY_SHARE = 0.02, 0.025  # of left-out training samples, that each measure flags. They overlap
_FEW_AXES, _AXES, _SAMPLES_PER_AXIS = 16, 64, 3  # few where there are anchors too
_ANCHORS = 500
_FEWEST_SAMPLES, _MOST_SAMPLES, _ENOUGH_LEFT_OUT, _FOLDS = 10, 2000, 800, 5
_LEAST_VARIANCE, _LEAST_BAR = 0.01, 1e-4  # below these, rounding would decide


def fit_familiarity(
    features_of: Callable[[np.ndarray], np.ndarray], rows: np.ndarray, subjects: np.ndarray | None, top: int
) -> Familiarity | None:
    """Return the region that these rows fill, or None if they are too few. `subjects` has a number for every row.

    The first `top` features are a frozen network's last summary. A trained network has none: its own samples lie
    closer to each other than new ones.
    """
    if len(rows) < _FEWEST_SAMPLES:
        return None
    rng = np.random.default_rng(0)
    rows = rng.permutation(rows)[:_MOST_SAMPLES]
    features, owners = features_of(rows), rows if subjects is None else subjects[rows]
    if (folds := _folds(owners, rng)) is None:
        owners, folds = rows, np.arange(len(rows)) % _FOLDS
    axes = min(_FEW_AXES if top else _AXES, len(rows) // _SAMPLES_PER_AXIS, (features.shape[1] + 1) // 2)
    distances: list[float] = []
    for fold in range(_FOLDS):
        if len(distances) < _ENOUGH_LEFT_OUT:
            distances.extend(_ellipsoid(features[folds != fold], axes).distance(features[folds == fold]))
    region = _ellipsoid(features, axes)
    region.bars[0] = max(np.quantile(distances, 1 - _FAR_SHARE), _LEAST_BAR)
    if not top:
        return region
    directions = normalize(features[:, :top])
    cosines = np.where(owners[:, None] == owners[:_ANCHORS], -1, directions @ directions[:_ANCHORS].T)
    region.bars[1] = max(1 - np.quantile(cosines.max(axis=1), _LONELY_SHARE), _LEAST_BAR)
    return region._replace(anchors=directions[:_ANCHORS].T)


def _folds(subjects: np.ndarray, rng: np.random.Generator) -> np.ndarray | None:
    """Subjects stay whole. None if they are too few or too unequal to fill the folds."""
    names, numbers = np.unique(subjects, return_inverse=True)
    folds = rng.permutation(len(names))[numbers] % _FOLDS
    sizes = np.bincount(folds, minlength=_FOLDS)
    return folds if sizes.min() and sizes.max() <= len(folds) / 2 else None


def _ellipsoid(features: np.ndarray, count: int) -> Familiarity:
    """Each of `count` principal axes counts by its own variance, and every other direction as the last of them does."""
    mean, scale = features.mean(axis=0), 1 / np.sqrt(floored_variance(features))
    # At one length for all samples, a few outliers do not make their own directions ordinary.
    scaled = normalize((features - mean) * scale) * len(mean) ** 0.5
    _, lengths, axes = randomized_svd(scaled, count, n_iter=2, random_state=0)
    variances = np.maximum(lengths**2 / len(scaled), _LEAST_VARIANCE)
    return Familiarity(mean, scale, axes.T * np.sqrt(1 - variances[-1] / variances), axes[:0, :0], np.ones(2, "f"))
