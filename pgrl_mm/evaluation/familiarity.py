"""Fitting the measures by which an input is `unfamiliar`.

They ignore the labels. A trained network draws its own samples closer to their class's mean than new ones, so a bar on
the distance from that mean would flag one ordinary input in ten. The distance from the mean of all classes holds.
benchmarks/unfamiliar.py measures the result.
"""

from collections.abc import Callable

import numpy as np
from sklearn.preprocessing import normalize
from sklearn.utils.extmath import randomized_svd

from ..networks.flags import Familiarity
from ..networks.scaler import floored_variance

_FLAGGED_SHARES = (0.03, 0.025)  # by each measure, of training samples that the fit has not seen. They overlap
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
    features, folds = features_of(rows), _folds(rows if subjects is None else subjects[rows], rng)
    left_out = np.empty((0, 2))
    for fold in range(_FOLDS):
        if len(left_out) < _ENOUGH_LEFT_OUT:
            measures = _region(features[folds != fold], top, len(rows)).measures(features[folds == fold])
            left_out = np.r_[left_out, measures]
    bars = [np.quantile(values, 1 - share) for values, share in zip(left_out.T, _FLAGGED_SHARES, strict=True)]
    return _region(features, top, len(rows))._replace(bars=np.maximum(bars, _LEAST_BAR).astype(np.float32))


def _folds(subjects: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Subjects stay whole, unless they are too few or too unequal to fill the folds."""
    names, numbers = np.unique(subjects, return_inverse=True)
    folds = rng.permutation(len(names))[numbers] % _FOLDS
    sizes = np.bincount(folds, minlength=_FOLDS)
    return folds if sizes.min() and sizes.max() <= len(folds) / 2 else rng.permutation(len(folds)) % _FOLDS


def _region(features: np.ndarray, top: int, samples: int) -> Familiarity:
    """The number of axes follows all the `samples`, so that every fold has the same."""
    mean, scale = features.mean(axis=0), 1 / np.sqrt(floored_variance(features))
    scaled, most = (features - mean) * scale, samples // _SAMPLES_PER_AXIS
    # At one length for all samples, a few outliers do not make their own directions ordinary.
    scaled = normalize(scaled) * scaled.shape[1] ** 0.5
    count = min(_FEW_AXES if top else _AXES, most, (scaled.shape[1] + 1) // 2)
    _, lengths, axes = randomized_svd(scaled, count, n_iter=2, random_state=0)
    variances = np.maximum(lengths**2 / len(scaled), _LEAST_VARIANCE)
    # An axis then counts by its own variance, and every other direction as the last axis does.
    axes = axes.T * np.sqrt(1 - variances[-1] / variances)
    anchors = normalize(features[:_ANCHORS, :top]).T if top else axes[:0, :0]
    return Familiarity(mean, scale, axes, anchors, np.ones(2, np.float32))
