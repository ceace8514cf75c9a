"""Effects for sound. Pitches are shares of the sample rate, so that any rate carries them."""

import numpy as np
from scipy import signal

from ..base import Effect, Look


def _event(x: np.ndarray, wave: np.ndarray, look: Look, place: float) -> np.ndarray:
    start = int(place * (len(x) - len(wave)))
    x[start : start + len(wave)] += look.ratio_between(0, 0.02, 0.2) * wave
    return x


def _steps(x: np.ndarray, look: Look) -> np.ndarray:
    return np.arange(round(len(x) * look.between(1, 0.08, 0.3)))


def _band(x: np.ndarray, low: float, high: float, kind: str = "bandpass") -> np.ndarray:
    return signal.sosfilt(signal.butter(4, (low, min(high, 0.49)), kind, fs=1, output="sos"), x)


def _as_loud_as(x: np.ndarray, changed: np.ndarray) -> np.ndarray:
    return changed * x.std() / (changed.std() + 1e-9)


def beep(x: np.ndarray, look: Look, rng: np.random.Generator) -> np.ndarray:
    wave = np.sin(2 * np.pi * look.ratio_between(2, 0.03, 0.45) * _steps(x, look))
    return _event(x, wave, look, look.knobs[3])


def chirp(x: np.ndarray, look: Look, rng: np.random.Generator) -> np.ndarray:
    pitch = np.geomspace(look.ratio_between(2, 0.03, 0.4), look.ratio_between(3, 0.03, 0.4), len(_steps(x, look)))
    return _event(x, np.sin(2 * np.pi * pitch.cumsum()), look, rng.random())


def jingle(x: np.ndarray, look: Look, rng: np.random.Generator) -> np.ndarray:
    steps = _steps(x, look)
    pitch = np.array([look.ratio_between(knob, 0.03, 0.2) for knob in range(2, 6)])[4 * steps // len(steps)]
    return _event(x, np.sin(2 * np.pi * pitch.cumsum()), look, rng.random())


def clicks(x: np.ndarray, look: Look, rng: np.random.Generator) -> np.ndarray:
    steps = np.arange(len(x) // 2)
    period = len(steps) / round(look.between(1, 2, 6))
    wave = rng.normal(size=len(steps)) * np.exp(-(steps % period) / (look.form.sample_rate * 0.004))
    return _event(x, 2 * wave, look, rng.random())


def hum(x: np.ndarray, look: Look, rng: np.random.Generator) -> np.ndarray:
    cycles = look.ratio_between(1, 0.003, 0.02) * np.arange(len(x)) + rng.random()
    return x + look.ratio_between(0, 0.005, 0.04) * sum(np.sin(2 * np.pi * k * cycles) / k for k in range(1, 8))


def hiss(x: np.ndarray, look: Look, rng: np.random.Generator) -> np.ndarray:
    low = look.ratio_between(1, 0.03, 0.3)
    return x + look.ratio_between(0, 0.01, 0.08) * _band(rng.normal(size=len(x)), low, low * look.between(2, 1.2, 2))


def backdrop(x: np.ndarray, look: Look, rng: np.random.Generator) -> np.ndarray:
    swell = np.interp(np.linspace(0, 7, len(x)), np.arange(8), look.knobs[4:12] ** 2)
    wave = signal.lfilter([1], [1, -look.between(1, -0.5, 0.95)], look.noise) * swell
    return x + look.ratio_between(0, 0.004, 0.03) * wave / wave.std()


def echo(x: np.ndarray, look: Look, rng: np.random.Generator) -> np.ndarray:
    delay = min(round(look.form.sample_rate * look.between(0, 0.08, 0.25)), len(x) // 3)
    return x + look.between(1, 0.4, 0.8) * np.pad(x, (delay, 0))[: len(x)]


def reverb(x: np.ndarray, look: Look, rng: np.random.Generator) -> np.ndarray:
    response = look.noise * np.exp(-np.arange(len(x)) / (look.form.sample_rate * look.between(0, 0.06, 0.2)))
    return _as_loud_as(x, signal.fftconvolve(x, response)[: len(x)])


def tremolo(x: np.ndarray, look: Look, rng: np.random.Generator) -> np.ndarray:
    cycles = look.between(0, 6, 20) * np.arange(len(x)) / look.form.sample_rate + rng.random()
    return x * (1 + look.between(1, 0.7, 1) * np.sin(2 * np.pi * cycles))


def robot(x: np.ndarray, look: Look, rng: np.random.Generator) -> np.ndarray:
    return x * np.sqrt(2) * np.sin(2 * np.pi * look.ratio_between(0, 0.005, 0.04) * np.arange(len(x)))


def telephone(x: np.ndarray, look: Look, rng: np.random.Generator) -> np.ndarray:
    return _band(x, look.between(0, 0.015, 0.04), look.between(1, 0.12, 0.25))


def notch(x: np.ndarray, look: Look, rng: np.random.Generator) -> np.ndarray:
    low = look.ratio_between(0, 0.04, 0.2)
    return _band(x, low, low * look.between(1, 1.3, 1.8), "bandstop")


def overdrive(x: np.ndarray, look: Look, rng: np.random.Generator) -> np.ndarray:
    return _as_loud_as(x, np.tanh(look.between(0, 2, 8) * x / (x.std() + 1e-9)))


def pitch(x: np.ndarray, look: Look, rng: np.random.Generator) -> np.ndarray:
    speed, middle = look.between(0, 1.3, 1.6) ** np.sign(look.noise[0]), len(x) / 2
    return np.interp(middle + (np.arange(len(x)) - middle) * speed, np.arange(len(x)), x, 0, 0)


EFFECTS: dict[str, Effect] = {
    effect.__name__: effect
    for effect in (
        *(beep, chirp, jingle, clicks, hum, hiss, backdrop),
        *(echo, reverb, tremolo, robot, telephone, notch, overdrive, pitch),
    )
}
