"""What a sample is like wherever one looks: its power in bands of frequency.

Filters, noises and moving patches all change that, so they show here whether or not the network has learned them.
"""

from functools import cache

import numpy as np
import torch
from scipy.fft import dct
from torch import Tensor

_BANDS = 8  # along each axis
_POWER_FLOOR = 1 / 64**2  # one grey level
_COARSE, _SMOOTHED_FRAMES = 4, 6


def cosine_transform(views: Tensor) -> Tensor:
    """Each sample's DCT along all its axes, by matrix products: an FFT is slow at sizes such as 97 frames."""
    with torch.autocast(views.device.type, enabled=False):
        for _ in range(views.ndim - 1):
            basis = _cosine_basis(views.shape[1]).to(views.device)
            turned = views.flatten(2).mT @ basis.T
            views = turned.view(len(views), *views.shape[2:], -1)
    return views


def textures(views: Tensor) -> Tensor:
    """One row for each picture or spectrogram."""
    with torch.autocast(views.device.type, enabled=False):
        coefficients = cosine_transform(views)
        power = coefficients.square()
        rows, columns = (_band_members(size).to(views.device) for size in views.shape[1:3])
        banded = columns @ (rows @ power.flatten(2)).view(len(views), len(rows), views.shape[2], -1)
    parts = [(banded.flatten(1) + _POWER_FLOOR).log()]
    if views.ndim == 4:
        parts.append(coefficients[:, :_COARSE, :_COARSE].flatten(1))  # the layout of light and colour
    else:
        # A spectrogram's own bands stay where they are, so each one's floor, mean and peak are telling too.
        frames = min(_SMOOTHED_FRAMES, views.shape[1])
        floor = views.unfold(1, frames, frames).mean(dim=3).amin(dim=1)
        parts += [floor, views.mean(dim=1), views.amax(dim=1)]
    return torch.cat(parts, dim=1)


@cache
def _cosine_basis(size: int) -> Tensor:
    return torch.from_numpy(dct(np.eye(size, dtype=np.float32), norm="ortho", axis=0))


@cache
def _band_members(size: int) -> Tensor:
    """Which frequencies each band holds. The low bands are narrow, since most of the power is there."""
    starts = np.unique((np.linspace(0, 1, _BANDS, endpoint=False) ** 1.5 * size).astype(int))
    band = np.searchsorted(starts, np.arange(size), side="right") - 1
    return torch.from_numpy(np.eye(len(starts), dtype=np.float32)[:, band])
