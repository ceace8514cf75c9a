"""Finding out from the data whether left and right matter."""

import numpy as np
from scipy.ndimage import gaussian_filter

_SIDE = 16
_MOST_SAMPLES = 6000
_HARMFUL_SHARE = 0.1
_STANDARD_ERRORS = 4


def handedness(x: np.ndarray, y: np.ndarray) -> float:
    """The share of the differences between the classes' mean pictures that a mirror would reverse.

    It is 0 unless it is well above chance. Products of the means of two halves keep sampling noise out.
    """
    rows = np.arange(0, len(y), len(y) // _MOST_SAMPLES + 1)
    heights, left = (np.linspace(0, side - 1, _SIDE).round().astype(int) for side in x.shape[1:3])
    widths = np.concatenate([left[: _SIDE // 2], x.shape[2] - 1 - left[: _SIDE // 2][::-1]])
    grey = np.stack([x[row][np.ix_(heights, widths)].mean(axis=2) for row in rows])
    grey -= gaussian_filter(grey, (0, 2, 2), mode="nearest")  # the side that the light comes from is no shape
    grey /= grey.std(axis=(1, 2), keepdims=True) + 1
    grey -= grey.mean(axis=0)
    classes = [own for label in np.unique(y[rows]) if len(own := grey[y[rows] == label]) > 1]
    if not classes:
        return 0.0
    # Halves in the files' order, since neighbouring files are often frames of one scene.
    first, second = np.stack([[half.mean(axis=0) for half in np.array_split(own, 2)] for own in classes], axis=1)
    reversed_part = (first - first[..., ::-1]) * (second - second[..., ::-1]) / 4
    if reversed_part.sum() <= _STANDARD_ERRORS * np.sqrt(2 * np.square(reversed_part).sum()):
        return 0.0
    return float(reversed_part.sum() / max((first * second).sum(), reversed_part.sum()))


def mirroring_harms(x: np.ndarray, y: np.ndarray) -> bool:
    return handedness(x, y) >= _HARMFUL_SHARE
