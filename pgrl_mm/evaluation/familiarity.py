"""Fitting the measures by which an input is `unfamiliar`.

They ignore the labels. A trained network draws its own samples closer to their class's mean than new ones, so a bar on
the distance from that mean would flag one ordinary input in ten. The distance from the mean of all classes holds.
benchmarks/unfamiliar.py measures the result.
"""

from collections.abc import Callable

import numpy as np
from sklearn.utils.extmath import randomized_svd

from ..networks.flags import Familiarity
from ..networks.scaler import floored_variance

_FLAGGED_SHARES = (0.035, 0.025)  # by each measure, of training samples that the fit has not seen. They overlap
_FEW_AXES, _AXES, _SAMPLES_PER_AXIS = 16, 64, 3
_FEWEST_SAMPLES, _MOST_SAMPLES, _ENOUGH_LEFT_OUT, _FOLDS = 10, 2000, 800, 5
_LEAST_VARIANCE = 0.01  # of standardised features; below it, rounding would decide


def fit_familiarity(
    features_of: Callable[[np.ndarray], np.ndarray], rows: np.ndarray, subjects: np.ndarray | None, top: int
) -> Familiarity | None:
    """Return the region that these rows fill, or None if they are too few. `subjects` has a number for every row.

    The first `top` features are a frozen network's last summary. A trained network has none: its own samples lie
    closer to their axes than new ones.
    """
    if len(rows) < _FEWEST_SAMPLES:
        return None
    rng = np.random.default_rng(0)
    rows = np.sort(rng.permutation(rows)[:_MOST_SAMPLES])
    features, folds = features_of(rows), _folds(rows if subjects is None else subjects[rows], rng)
    left_out = np.empty((0, 2))
    for fold in range(_FOLDS):
        if len(left_out) < _ENOUGH_LEFT_OUT:
            measures = _region(features[folds != fold], top, len(rows)).measures(features[folds == fold])
            left_out = np.r_[left_out, measures]
    bars = [np.quantile(values, 1 - share) for values, share in zip(left_out.T, _FLAGGED_SHARES, strict=True)]
    return _region(features, top, len(rows))._replace(bars=np.maximum(bars, _LEAST_VARIANCE).astype(np.float32))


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
    axes, variances = _principal_axes(scaled, min(_FEW_AXES if top else _AXES, most))
    top_axes = _principal_axes(scaled[:, :top], min(_AXES, most))[0] if top else axes[:0]
    # An axis then counts by its own variance, and every other direction as the last axis does.
    return Familiarity(mean, scale, axes * np.sqrt(1 - variances[-1] / variances), top_axes, np.ones(2, np.float32))


def _principal_axes(points: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """With their variances. At one length for all points, outliers do not make their directions ordinary."""
    points = points / (np.sqrt(np.square(points).mean(axis=1, keepdims=True)) + 1e-12)
    _, lengths, axes = randomized_svd(points, min(count, (points.shape[1] + 1) // 2), n_iter=2, random_state=0)
    return axes.T, np.maximum(lengths**2 / len(points), _LEAST_VARIANCE)
