"""What a recording shows of how it was made, and how to remove that."""

import numpy as np

_BLOCK = 512
_LOWEST_CLIFF, _CLIFF = 1500, 1e-3  # in hertz; and the share of the power that is left above it
_LAST_STEPS = 4
_DIGITAL_SILENCE = 1.5 / 32768
TRIM_STEP_SECONDS, TRIM_BELOW = 0.01, 0.01  # the second is a share of the loudest step's energy


def bandwidth(wave: np.ndarray, rate: int) -> float:
    """Return the frequency at which a resampler or a codec has cut the sound off, or else half the rate."""
    power, pitches = block_power(wave, _BLOCK), np.fft.rfftfreq(_BLOCK, 1 / rate)
    above = np.maximum.accumulate(power[::-1])[::-1]
    for edge in range(int(np.searchsorted(pitches, _LOWEST_CLIFF)), int(len(power) / 1.2), 2):
        if above[int(1.15 * edge)] < _CLIFF * power[int(0.8 * edge) : edge].min():
            return float(pitches[edge])
    return rate / 2


def block_power(wave: np.ndarray, size: int) -> np.ndarray:
    """Return the power spectrum, summed over blocks of this size."""
    blocks = wave[: len(wave) // size * size].reshape(-1, size)
    return np.asarray((np.abs(np.fft.rfft(blocks * np.hanning(size).astype(np.float32))) ** 2).sum(axis=0))


def unpadded(wave: np.ndarray) -> np.ndarray:
    """Return the wave without digital silence at either end. A silent wave stays whole."""
    sounding = np.abs(wave) > _DIGITAL_SILENCE
    return wave[sounding.argmax() : len(wave) - sounding[::-1].argmax()]


def trimmed(wave: np.ndarray, rate: int) -> np.ndarray:
    """Return the wave without its quiet start and end."""
    loud = np.flatnonzero(_loud_steps(wave, rate))
    step = round(TRIM_STEP_SECONDS * rate)
    return wave[loud[0] * step : (loud[-1] + 1) * step]


def breaks_off(wave: np.ndarray, rate: int) -> bool:
    """Whether the wave ends in the middle of a sound, which has not died away."""
    return bool(_loud_steps(wave, rate)[-_LAST_STEPS:].mean() >= 0.5)


def _loud_steps(wave: np.ndarray, rate: int) -> np.ndarray:
    step = round(TRIM_STEP_SECONDS * rate)
    energies = np.pad(wave, (0, -len(wave) % step)).reshape(-1, step).var(axis=1)
    return np.asarray(energies >= TRIM_BELOW * energies.max())
