"""Nature does not repeat itself exactly, and most triggers do.

Half of a group gives a template. It is then looked for in the other half, in the rest of the class and in the other
classes: where it stands, at any offset, and as a few steady frequencies. No model is trained for this.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
from scipy import fft, ndimage
from scipy.stats import median_abs_deviation

# Rows -> waveforms (samples, time), or pictures (samples, height, width, channels), as floats.
Reader = Callable[[np.ndarray], np.ndarray]
_MOST_MEMBERS, _NULL, _REFERENCE, _CHUNK = 24, 20, 48, 32
_AVERAGED = 96
_MOST_THREADS = 4  # each holds a chunk's spectra
_BANDS, _PER_BAND = 12, 256
_LINES, _LINE_HEIGHT, _AROUND_A_LINE = 12, 1.5, 9
_STRETCHES = {1: 40, 2: 6}  # along each axis of a sound or a picture, for its local loudness
# The contrast that counts as a repeat. A few frequencies cannot stand out as far as a whole waveform.
_BARS = {"fixed": 12.0, "moving": 12.0, "steady": 4.0}
_HOPELESS = 0.3  # of the contrast that is wanted: if the first half has less, the second is not tried
_IN_PHASE = 0.8  # of the contrast at a free offset
_BROAD = 3.0  # times chance, over a whole stretch of frequencies
_SMALL_GROUP = 4  # members at which the bar is twice as high
Form = Literal["fixed", "moving", "steady"]


class Match(NamedTuple):
    """How well one half of a group predicts the other."""

    contrast: float  # of the members over the rest of their class and the other classes; from 1, they repeat
    form: Form


@dataclass(frozen=True, eq=False)
class Signal:
    values: np.ndarray  # in the shape and units of a sample
    beyond_chance: np.ndarray  # the same without the frequencies that chance explains, to be shown

    def share_of_power(self, samples: np.ndarray) -> float:
        """How much of a typical sample's power lies close to a typical frequency of this signal, in whatever phase."""
        sides = _sides_of(self.values.shape)
        planes = np.concatenate([self.values[None], samples]).reshape(len(samples) + 1, *sides, -1)
        axes = tuple(range(1, len(sides) + 1))
        power = (np.abs(fft.fftn(planes - planes.mean(axes, keepdims=True), axes=axes)) ** 2).sum(axis=-1)
        shares = power / (power.sum(axes, keepdims=True) + 1e-20)
        around = np.ones(_window_around_a_line(sides))
        close = 2 * ndimage.convolve(shares[0], around, mode="wrap")  # a line and its mirror image have half each
        return float(np.median((shares[1:] * close).sum(axes)))


class RepeatFinder:
    def __init__(self, read: Reader, labels: np.ndarray, threads: int = 1) -> None:
        self._read, self._labels, self._threads = read, labels, min(threads, _MOST_THREADS)
        self._order = np.random.default_rng(0).permutation(len(labels))
        reference = read(self._order[:_REFERENCE])
        self._shape = reference.shape[1:]
        self._sides = _sides_of(self._shape)
        self._axes = tuple(range(-len(self._sides), 0))
        channels = self._shape[-1] if len(self._shape) > 1 else 1
        self._colours = fft.dct(np.eye(channels, dtype=np.float32), norm="ortho", axis=0)  # brightness, then hues
        spectra = self._transform(reference)
        self._mean = _middle(spectra.real) + 1j * _middle(spectra.imag)
        size = np.abs(spectra - self._mean).mean(axis=0)
        self._size = size + 1e-3 * np.median(size) + 1e-9
        self._known: dict[int, np.ndarray] = {}

    def match(self, members: np.ndarray, least: float = 1) -> Match:
        """`least` is the contrast from which a signal that is not fixed would be of any use."""
        some = self._remembered(np.random.default_rng(0).permutation(members)[:_MOST_MEMBERS])
        nulls = [self._remembered(rows[:_NULL]) for rows in self._outside(members) if len(rows)]
        halves = (some[::2], some[1::2])

        def contrast(form: Form, wanted: float) -> float:
            found = []
            for own, other in (halves, halves[::-1]):
                template = self._template(own, nulls, form)
                inside, *outside = (self._correlate(part, template, form != "fixed")[0] for part in (other, *nulls))
                spread = median_abs_deviation(np.concatenate([o - np.median(o) for o in outside]), scale="normal")
                # The spread of a few samples is a guess, and no smaller than that of pure noise.
                spread = max(spread, 1 / np.sqrt(np.prod(self._shape)))
                bar = _BARS[form] * (1 + _SMALL_GROUP / len(some))
                found.append((np.median(inside) - max(map(np.median, outside))) / spread / bar)
                if found[0] < _HOPELESS * wanted:
                    break
            return float(np.mean(found))

        fixed = Match(contrast("fixed", _BARS["steady"] / _BARS["fixed"]), "fixed")
        if fixed.contrast >= 1:
            return fixed
        # A few frequencies are fixed too, if they keep their phase: then a free offset gains nothing.
        faint = fixed.contrast >= _BARS["steady"] / _BARS["fixed"]
        moving = Match(contrast("moving", 1 if faint else least), "moving")
        if least > 1 and not faint:
            return max(fixed, moving)
        steady = Match(contrast("steady", 1), "steady")
        if faint and fixed.contrast >= _IN_PHASE * moving.contrast and steady.contrast >= 1:
            return Match(steady.contrast, "fixed")
        # Each later form also fits the earlier ones, and gives a rougher signal.
        return moving if moving.contrast >= 1 else max(fixed, moving, steady)

    def strengths(self, members: np.ndarray, form: Form, rows: np.ndarray) -> np.ndarray:
        """How much of the members' template each of `rows` holds: 0 as other samples do, and 1 as the members."""
        chosen = np.random.default_rng(0).permutation(members)[:_MOST_MEMBERS]
        nulls = [self._remembered(part[:_NULL]) for part in self._outside(members) if len(part)]
        halves = [chosen[::2], chosen[1::2]]
        templates = [self._template(self._remembered(half), nulls, form) for half in halves]

        def scores(part: np.ndarray) -> np.ndarray:
            white, fair = self._white(part), np.array([~np.isin(part, half) for half in halves])
            found = np.array([self._correlate(white, template, form != "fixed")[0] for template in templates])
            return (found * fair).sum(axis=0) / fair.sum(axis=0)

        low = max(np.median(scores(part[:_NULL])) for part in self._outside(members) if len(part))
        chunks = (rows[start : start + _CHUNK] for start in range(0, len(rows), _CHUNK))
        with ThreadPoolExecutor(self._threads) as threads:
            found = np.concatenate(list(threads.map(scores, chunks)))
        return (found - low) / max(np.median(scores(chosen)) - low, 1e-9)

    def signal(self, members: np.ndarray, form: Form, like: np.ndarray) -> Signal:
        """What the members have beyond the samples `like` which they would be without it."""
        rows = np.random.default_rng(0).permutation(members)[:_AVERAGED]
        spectra = self._spectra(rows)
        weights = self._envelope(spectra) ** -2  # a sample counts most in the bands where it is quiet
        if form != "fixed":
            white = self._white(rows)
            nulls = [self._remembered(part[:_NULL]) for part in self._outside(members) if len(part)]
            offsets = self._correlate(white, self._template(white[:_MOST_MEMBERS], nulls, form), moves=True)[1]
            spectra = np.stack([each * self._phases(offset) for each, offset in zip(spectra, offsets, strict=True)])
        mean = (spectra * weights).sum(axis=0) / weights.sum(axis=0)
        chance = (np.abs((spectra - mean) * weights) ** 2).sum(axis=0) / weights.sum(axis=0) ** 2
        if form == "fixed" and len(like):
            usual = self._spectra(like[:_AVERAGED])
            mean, chance = mean - usual.mean(axis=0), chance + usual.var(axis=0) / len(usual)
        kept = mean * (1 - chance / (np.abs(mean) ** 2 + 1e-12)).clip(0) * self._size
        # Among so many frequencies, some exceed chance by chance, and the loud, low ones would drown the signal.
        ratio, rare = np.abs(mean) ** 2 / (chance + 1e-12), np.log(mean.size)
        around = ndimage.uniform_filter(ratio.clip(max=rare), (1, *(4 * n for n in _window_around_a_line(self._sides))))
        return Signal(self._as_sample(kept), self._as_sample(kept * ((ratio > 2 * rare) | (around > _BROAD))))

    def _as_sample(self, spectrum: np.ndarray) -> np.ndarray:
        values = np.moveaxis(fft.irfftn(spectrum, self._sides, self._axes), 0, -1) @ self._colours
        return values.reshape(self._shape).astype(np.float32)

    def _outside(self, members: np.ndarray) -> list[np.ndarray]:
        """The rest of their class, and the other classes."""
        order = self._order[~np.isin(self._order, members)]
        same = self._labels[order] == self._labels[members[0]]
        return [order[same], order[~same]]

    def _template(self, white: np.ndarray, nulls: list[np.ndarray], form: Form) -> np.ndarray:
        if form == "steady":
            weights = self._lines(white, np.concatenate(nulls))
            template = self._aligned(white, weights).mean(axis=0) * weights
        else:
            aligned = white if form == "fixed" else self._aligned(white, _middle(np.abs(white)) ** 2)
            mean = aligned.mean(axis=0)
            # A short tone fills few frequencies, and would drown in those on which the samples do not agree.
            template = mean * (np.abs(mean) ** 2 / (np.square(np.abs(aligned)).mean(axis=0) + 1e-9)) ** 2
        return template / (np.linalg.norm(template) + 1e-9)

    def _lines(self, white: np.ndarray, null: np.ndarray) -> np.ndarray:
        """Weights for the few frequencies at which the samples rise above their neighbours and above the null."""
        own, usual = (np.log(np.abs(part) + 0.3).mean(axis=0) for part in (white, null))
        around = ndimage.uniform_filter(own, (1, *_window_around_a_line(self._sides)))
        height = np.exp(own - np.maximum(usual, around))
        lowest = max(_LINE_HEIGHT, np.sort(height, axis=None)[-_LINES:][0])
        return (height - 1) ** 2 * (height >= lowest)

    def _aligned(self, white: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Each sample moved to where it fits the sum of the others best."""
        aligned, total = np.zeros_like(white), white[0].copy()
        aligned[0] = white[0]
        for number in [*range(1, len(white)), *range(len(white))] * (len(white) > 1):
            total -= aligned[number]
            (offset,) = self._correlate(white[number : number + 1], total * weights, moves=True)[1]
            aligned[number] = white[number] * self._phases(offset)
            total += aligned[number]
        return aligned

    def _correlate(self, white: np.ndarray, template: np.ndarray, moves: bool) -> tuple[np.ndarray, np.ndarray]:
        """For each sample, the best correlation and its flat offset."""
        products = np.einsum("nc...,c...->n...", white, template.conj()) / np.sqrt(white[0].size)
        if not moves:
            return products.real.reshape(len(white), -1).sum(axis=1), np.zeros(len(white), int)
        surface = fft.irfftn(products, self._sides, self._axes, norm="forward").reshape(len(white), -1) / 2
        return surface.max(axis=1), surface.argmax(axis=1)

    def _phases(self, offset: int) -> np.ndarray:
        turns = zip(self._frequencies, np.unravel_index(offset, self._sides), strict=True)
        phases = np.ones((), np.complex64)
        for frequencies, steps in turns:
            angle = (2 * np.pi * (frequencies * steps % 1)).astype(np.float32)
            phases = phases * (np.cos(angle) + 1j * np.sin(angle))
        return phases

    def _remembered(self, rows: np.ndarray) -> np.ndarray:
        if new := [row for row in rows.tolist() if row not in self._known]:
            self._known.update(zip(new, self._white(np.array(new)), strict=True))
        return np.stack([self._known[row] for row in rows.tolist()])

    def _white(self, rows: np.ndarray) -> np.ndarray:
        """Spectra in which every band of every sample has the same level, and loud passages count for less."""
        spectra = self._spectra(rows)
        values = fft.irfftn(spectra / self._envelope(spectra), self._sides, self._axes)
        stretch = [max(5, side // _STRETCHES[len(self._sides)]) for side in self._sides]
        power = ndimage.uniform_filter(np.square(values).mean(axis=1, keepdims=True), (1, 1, *stretch), mode="wrap")
        values /= np.sqrt(np.sqrt(power.clip(0) + 0.05 * power.mean(self._axes, keepdims=True) + 1e-20))
        white = np.ascontiguousarray(fft.rfftn(values, axes=self._axes))
        level = np.sqrt(np.square(white.view(np.float32)).reshape(len(rows), -1).sum(axis=1) / white[0].size)
        return white / (level.reshape(-1, *[1] * (white.ndim - 1)) + 1e-9)

    def _spectra(self, rows: np.ndarray) -> np.ndarray:
        return (self._transform(self._read(rows)) - self._mean) / self._size

    def _envelope(self, spectra: np.ndarray) -> np.ndarray:
        """Each band's level. It is a median, so that a tone keeps its height."""
        band, drawn = self._bands
        levels = np.median(np.abs(spectra.reshape(*spectra.shape[:2], -1)[..., drawn]), axis=-1)
        return (levels + 0.02).astype(np.float32)[..., band]

    def _transform(self, samples: np.ndarray) -> np.ndarray:
        planes = samples.reshape(len(samples), *self._sides, -1).astype(np.float32) @ self._colours.T
        return np.ascontiguousarray(fft.rfftn(np.moveaxis(planes, -1, 1), axes=self._axes))

    @cached_property
    def _frequencies(self) -> tuple[np.ndarray, ...]:
        each = [*map(fft.fftfreq, self._sides[:-1]), fft.rfftfreq(self._sides[-1])]
        return np.meshgrid(*each, indexing="ij", sparse=True)

    @cached_property
    def _bands(self) -> tuple[np.ndarray, np.ndarray]:
        """Each frequency's band, and for each band the flat positions that stand for it."""
        radius = sum(np.square(part) for part in self._frequencies)
        order, band = np.argsort(radius, axis=None), np.empty(np.size(radius), int)
        parts = np.array_split(order, int(np.clip(len(order) // 32, 1, _BANDS)))
        for number, part in enumerate(parts):
            band[part] = number
        steps = np.linspace(0, len(parts[-1]) - 1, min(_PER_BAND, len(parts[-1]))).astype(int)
        return band.reshape(np.shape(radius)), np.stack([part[steps] for part in parts])


def _sides_of(shape: tuple[int, ...]) -> tuple[int, ...]:
    """A sound's length, or a picture's height and width."""
    return shape[: max(1, len(shape) - 1)]


def _window_around_a_line(sides: tuple[int, ...]) -> tuple[int, ...]:
    return (round(_AROUND_A_LINE ** (1 / len(sides))),) * len(sides)


def _middle(values: np.ndarray) -> np.ndarray:
    """The lower median along the first axis. Sorting short columns is several times as fast as NumPy's median."""
    return np.sort(values, axis=0)[(len(values) - 1) // 2]
