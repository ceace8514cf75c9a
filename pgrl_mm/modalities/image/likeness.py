"""How alike two pictures are, whatever their light, framing or orientation."""

from functools import cache
from itertools import product

import numpy as np
from scipy.fft import dctn
from scipy.ndimage import gaussian_filter
from scipy.sparse import csr_array

from ..likeness import Likeness, Limit, unit_rows

_SIDE, _COMPARED_SIDE = 24, 14
_FREQUENCIES, _BINS = 8, 6
_LEAST_MATCH, _SURE_MATCH = 0.8, 0.95
_ORDINARY_PAIRS, _PAIRS_AT_ONCE = 128, 64
_TURNS, _ZOOMS, _SHIFTS = (-18, -9, 0, 9, 18), (0.8, 0.9, 1, 1.1, 1.25), (-0.2, -0.1, 0, 0.1, 0.2)
_GREY = np.full(3, 1 / 3, np.float32)
_VIEWED = 0.7  # of the side


class PictureLikeness(Likeness):
    """Coarse shapes and colours only suggest a pair. The two must then also match when laid on each other."""

    limits = (Limit(0.75, 0.15), Limit(0.75, 0.05))
    rank = 40

    def sketches(self, stored: np.ndarray) -> list[np.ndarray]:
        small = _thumbnails(stored)
        grey = small @ _GREY
        waves = dctn(grey, axes=(1, 2))[:, :_FREQUENCIES, :_FREQUENCIES]
        waves *= np.hypot(*np.indices(waves.shape[1:])) ** 0.5
        # A mirror changes only the signs of the odd waves.
        waves[..., 1::2] = np.abs(waves[..., 1::2])
        return [unit_rows(waves), unit_rows(np.sqrt(_colour_counts(small[:, 2:-2, 2:-2])))]

    def confirm(self, stored: np.ndarray, close: np.ndarray, ordinary: np.ndarray) -> np.ndarray:
        # Any two digits or scans of one kind match well, so more is asked of those.
        usual = np.quantile(_matches(stored, ordinary[:: len(ordinary) // _ORDINARY_PAIRS + 1]), 0.95)
        return _matches(stored, close) >= np.clip(usual + (1 - usual) / 4, _LEAST_MATCH, _SURE_MATCH)


def _matches(stored: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """The correlation of each pair's detail, under the best turn, mirror, zoom and shift."""
    matches, size = [], _COMPARED_SIDE**2
    for part in np.array_split(pairs, len(pairs) // _PAIRS_AT_ONCE + 1):
        turned, moved = (
            unit_rows((views @ _detail(stored[rows]).T).T.reshape(-1, size)).reshape(len(part), -1, size)
            for rows, views in zip(part.T, _views(), strict=True)
        )
        matches.append((turned @ moved.transpose(0, 2, 1)).max(axis=(1, 2)))
    return np.concatenate(matches)


def _thumbnails(stored: np.ndarray) -> np.ndarray:
    """Each pixel is the mean of the area that it covers. They have three channels."""
    count, height, width, channels = stored.shape
    down, across = (
        np.diff((np.linspace(0, side, _SIDE + 1)[:, None] - np.arange(side)).clip(0, 1), axis=0).astype(np.float32)
        * (_SIDE / side)
        for side in (height, width)
    )
    rows = down @ stored.reshape(count, height, -1).astype(np.float32)
    small = rows.reshape(count * _SIDE, -1) @ np.kron(across.T, np.eye(channels, dtype=np.float32))
    return np.broadcast_to(small.reshape(count, _SIDE, _SIDE, channels), (count, _SIDE, _SIDE, 3))


def _colour_counts(small: np.ndarray) -> np.ndarray:
    """A smooth histogram of brightness and two hues, each relative to the light."""
    red, green, blue = np.moveaxis(small.reshape(len(small), -1, 3), 2, 0)
    grey = (red + green + blue) / 3
    axes = (
        grey / (2 * grey.mean(axis=1, keepdims=True) + 1),
        0.5 + 0.7 * (red - blue) / (grey + 20),
        0.5 + 1.8 * (green - grey) / (grey + 20),
    )
    bins = np.arange(_BINS, dtype=np.float32)[:, None]
    first, second, third = ((1 - np.abs(axis.clip(0, 1)[:, None] * (_BINS - 1) - bins)).clip(0) for axis in axes)
    return (first[:, None] * second[:, :, None]).reshape(len(small), _BINS**2, -1) @ third.transpose(0, 2, 1)


def _detail(stored: np.ndarray) -> np.ndarray:
    """Strong edges are held down, so that a patch which two pictures share cannot outweigh the rest."""
    grey = _thumbnails(stored) @ _GREY
    detail = gaussian_filter(grey, (0, 0.7, 0.7)) - gaussian_filter(grey, (0, 2, 2))
    detail = detail.reshape(len(stored), -1)
    return np.tanh(detail / (2 * np.median(np.abs(detail), axis=1, keepdims=True) + 1))


@cache
def _views() -> tuple[csr_array, csr_array]:
    """Matrices that sample a thumbnail's middle: one for every turn and mirror, one for every zoom and shift."""
    line = np.linspace(-_VIEWED, _VIEWED, _COMPARED_SIDE)
    points = (line + 1j * line[:, None]).ravel()
    angles = np.radians([*_TURNS, 90, 180, 270])
    turned = [side * np.exp(1j * angle) for side in (points, -points.conj()) for angle in angles]
    moved = [points * zoom + across + 1j * down for zoom, across, down in product(_ZOOMS, _SHIFTS, _SHIFTS)]
    return _sampling(np.concatenate(turned)), _sampling(np.concatenate(moved))


def _sampling(points: np.ndarray) -> csr_array:
    """Bilinear weights, from pixels to complex points whose parts run from −1 to 1."""
    places = (np.stack([points.imag, points.real]).astype(np.float32) + 1) * _SIDE / 2 - 0.5
    down, across = (1 - np.abs(places[:, None] - np.arange(_SIDE, dtype=np.float32)[:, None])).clip(0)
    return csr_array((down[:, None] * across).reshape(_SIDE**2, -1).T)
