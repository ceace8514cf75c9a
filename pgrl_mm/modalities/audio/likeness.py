"""How alike two clips are, whatever their level, noise, timing or speed."""

import numpy as np
from scipy.fft import rfft
from scipy.ndimage import uniform_filter1d

from ..likeness import Likeness, Limit, unit_rows

_LOWEST, _HIGHEST = 60, 3600  # hertz, which a telephone still carries
_FRAME_SECONDS = 0.024
_ECHOES = slice(100, 612)  # the slower ones belong to the voice, and the faster ones do not survive noise


class SoundLikeness(Likeness):
    rank = 12

    def __init__(self, rate: int, seconds: float) -> None:
        self.rate = rate
        # One speaker may say a short word twice with the same partials and rhythm, but hardly a sentence.
        coarse = float(np.interp(seconds, (0.75, 1, 2), (0.6, 0.68, 0.78)))
        self.limits = (Limit(0.85, 0.45), Limit(0.92, 0.45), Limit(coarse, 0.2), Limit(coarse - 0.05, 0.1))

    def sketches(self, stored: np.ndarray) -> list[np.ndarray]:
        waves = stored.astype(np.float32)
        power = self._power(waves)
        # The finest ripple of a spectrum is that of one take: the same words, said again, have another.
        grain = _ripple(self._bands(power, 2048), 17)
        # Another speed only slides it along these bands, which the size of its Fourier transform ignores.
        echoes = np.abs(rfft(grain))
        echoes = (echoes / (uniform_filter1d(echoes, 41) + 1e-6) - 1)[:, _ECHOES]
        # The partials outlast a change of tempo, and are shared by the windows of one sustained sound.
        partials = _ripple(self._bands(power, 384), 9)
        # The rhythm outlasts a change of pitch.
        size = round(_FRAME_SECONDS * self.rate)
        frames = waves[:, : waves.shape[1] // size * size].reshape(len(waves), -1, size)
        rhythm = _ripple(self._bands(self._power(frames * np.hanning(size).astype(np.float32)), 6), 7)
        return [unit_rows(sketch) for sketch in (grain, echoes, partials, rhythm)]

    def _power(self, waves: np.ndarray) -> np.ndarray:
        return np.square(np.abs(rfft(waves - waves.mean(axis=-1, keepdims=True))))

    def _bands(self, power: np.ndarray, count: int) -> np.ndarray:
        """The amplitudes in bands of equal musical width."""
        last = power.shape[-1] - 1
        edges = np.geomspace(_LOWEST, min(_HIGHEST, 0.45 * self.rate), count + 1) * 2 * last / self.rate
        bins = edges.astype(int)
        below = (
            np.cumsum(power[..., : bins[-1] + 1], axis=-1, dtype=float)[..., bins]
            + (edges - bins) * power[..., bins + 1]
        )
        return np.sqrt((np.diff(below) / np.diff(edges)).clip(0), dtype=np.float32)


def _ripple(amplitudes: np.ndarray, width: int) -> np.ndarray:
    """How values differ from those around them on axis 1. Peaks are cut, so that no tone outweighs the rest."""
    around = np.abs(uniform_filter1d(amplitudes, width, axis=1)) + 1e-6
    return (amplitudes / around - 1).clip(-1, 1.5) * np.sqrt(np.sqrt(around))
