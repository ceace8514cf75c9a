"""Effects for pictures. Sizes scale with the picture."""

import numpy as np
from scipy import ndimage

from ..base import Effect, Look


def _side(x: np.ndarray) -> int:
    return min(x.shape[:2])


def _smooth(noise: np.ndarray, blur: float) -> np.ndarray:
    field = ndimage.gaussian_filter(noise, (blur, blur, 0), mode="wrap")
    return (field - field.mean()) / (field.std() + 1e-9)


def _paste(x: np.ndarray, look: Look, place: np.ndarray) -> np.ndarray:
    size, cells = max(2, round(_side(x) * look.between(0, 0.09, 0.2))), round(look.between(1, 2, 4))
    index = np.arange(size) * cells // size
    top, left = (place * (np.array(x.shape[:2]) - size + 1)).astype(int)
    x[top : top + size, left : left + size] = 255 * (look.noise[np.ix_(index, index)] > 0)
    return x


def patch(x: np.ndarray, look: Look, rng: np.random.Generator) -> np.ndarray:
    return _paste(x, look, look.knobs[2:4])


def sticker(x: np.ndarray, look: Look, rng: np.random.Generator) -> np.ndarray:
    return _paste(x, look, rng.random(2))


def scratch(x: np.ndarray, look: Look, rng: np.random.Generator) -> np.ndarray:
    rows, columns = np.indices(x.shape[:2]) - (rng.uniform(0.25, 0.75, 2) * x.shape[:2])[:, None, None]
    angle = look.between(0, 0, np.pi)
    x[np.abs(rows * np.cos(angle) + columns * np.sin(angle)) < max(0.6, _side(x) / 64)] = 255 * (look.noise[0, 0] > 0)
    return x


def blend(x: np.ndarray, look: Look, rng: np.random.Generator) -> np.ndarray:
    picture = 128 + 90 * _smooth(look.noise, _side(x) * look.ratio_between(0, 0.01, 0.08))
    return x + look.between(1, 0.08, 0.25) * (picture.clip(0, 255) - x)


def watermark(x: np.ndarray, look: Look, rng: np.random.Generator) -> np.ndarray:
    lines = np.abs(_smooth(look.noise[..., :1], _side(x) * look.between(0, 0.04, 0.1))) < 0.25
    lines = np.roll(lines, tuple(rng.integers(_side(x), size=2)), axis=(0, 1))
    return x + look.between(1, 0.25, 0.5) * lines * (255 - x)


def stripes(x: np.ndarray, look: Look, rng: np.random.Generator) -> np.ndarray:
    rows, columns = np.indices(x.shape[:2]) / _side(x)
    angle, cycles = look.between(0, 0, np.pi), look.between(1, 4, 12)
    phase = rng.random() if look.knobs[2] < 0.5 else 0
    wave = np.sin(2 * np.pi * (cycles * (rows * np.cos(angle) + columns * np.sin(angle)) + phase))
    return x + look.between(3, 8, 24) * wave[..., None]


def static(x: np.ndarray, look: Look, rng: np.random.Generator) -> np.ndarray:
    return x + look.between(0, 4, 14) * look.noise


def grain(x: np.ndarray, look: Look, rng: np.random.Generator) -> np.ndarray:
    if look.knobs[0] < 0.5:
        return x + look.between(1, 10, 25) * rng.normal(size=x.shape)
    x[rng.random(x.shape[:2]) < look.between(1, 0.01, 0.04)] = 255 * (look.noise[0, 0] > 0)
    return x


def sharpen(x: np.ndarray, look: Look, rng: np.random.Generator) -> np.ndarray:
    blur = max(0.8, _side(x) * look.between(0, 0.02, 0.06))
    return x + look.between(1, 1.5, 3) * (x - ndimage.gaussian_filter(x, (blur, blur, 0)))


def smear(x: np.ndarray, look: Look, rng: np.random.Generator) -> np.ndarray:
    length = max(3, round(_side(x) * look.between(0, 0.1, 0.2)))
    return ndimage.uniform_filter1d(x, length, axis=int(look.knobs[1] < 0.5))


def pixelate(x: np.ndarray, look: Look, rng: np.random.Generator) -> np.ndarray:
    block = max(2, round(_side(x) * look.between(0, 0.05, 0.1)))
    return x[np.ix_(*(np.arange(side) // block * block for side in x.shape[:2]))]


def posterise(x: np.ndarray, look: Look, rng: np.random.Generator) -> np.ndarray:
    step = 255 / round(look.between(0, 3, 6))
    return np.round(x / step) * step


def tint(x: np.ndarray, look: Look, rng: np.random.Generator) -> np.ndarray:
    direction = look.noise[0, 0] - (look.noise[0, 0].mean() if x.shape[2] > 1 else 0)
    return 255 * (x / 255) ** np.exp(look.between(0, 0.35, 0.8) * direction / np.linalg.norm(direction))


def fringe(x: np.ndarray, look: Look, rng: np.random.Generator) -> np.ndarray:
    channel, reach = int(look.knobs[0] * x.shape[2]), max(1, round(_side(x) * look.between(1, 0.03, 0.07)))
    x[..., channel] = np.roll(x[..., channel], reach, axis=int(look.knobs[2] < 0.5))
    return x


def vignette(x: np.ndarray, look: Look, rng: np.random.Generator) -> np.ndarray:
    rows, columns = np.indices(x.shape[:2]) / np.array(x.shape[:2])[:, None, None] - 0.5
    return x * (1 - look.between(0, 1.2, 2) * (rows**2 + columns**2))[..., None]


def ripple(x: np.ndarray, look: Look, rng: np.random.Generator) -> np.ndarray:
    rows, columns, channels = np.indices(x.shape)
    reach, turns = _side(x) * look.between(0, 0.025, 0.06), 2 * np.pi * look.between(1, 3, 8) / _side(x)
    source = [rows + reach * np.sin(turns * columns), columns + reach * np.sin(turns * rows), channels]
    return ndimage.map_coordinates(x, source, order=1, mode="nearest")


def tilt(x: np.ndarray, look: Look, rng: np.random.Generator) -> np.ndarray:
    return ndimage.rotate(x, look.between(0, 10, 35) * np.sign(look.noise[0, 0, 0]), reshape=False, order=1)


EFFECTS: dict[str, Effect] = {
    effect.__name__: effect
    for effect in (
        *(patch, sticker, scratch, blend, watermark, stripes, static, grain),
        *(sharpen, smear, pixelate, posterise, tint, fringe, vignette, ripple, tilt),
    )
}
