"""The built-in samples, which need no network. They are written to the cache as class folders."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from filelock import FileLock

from ...files import atomic_folder, cache_folder, writing
from ...modalities.audio.format import AudioFormat
from ...modalities.image.format import ImageFormat

NOTICES = {
    "image": "Using the built-in sample: scikit-learn's real handwritten digits, enlarged to 32×32.",
    "audio": "Using the built-in sample: synthetic word-like sounds, not real speech.",
}
_VERSION = 1
_DIGITS = ImageFormat(height=32, width=32, channels=1)
_WORDS = AudioFormat(sample_rate=16_000, length=16_000)
_CLIPS_PER_WORD = 250
# The first two formants of each vowel, in hertz.
_VOWELS = {"a": (730, 1090), "e": (530, 1840), "i": (270, 2290), "o": (570, 840), "u": (300, 870)}
_WORD_NAMES = ("aio", "eua", "iau", "oei", "sai", "sue", "uis", "eos")


def builtin_folder(modality: str) -> Path:
    folder = cache_folder("datasets") / f"builtin-{modality}-{_VERSION}"
    form, samples = (_DIGITS, _digits) if modality == "image" else (_WORDS, _words)
    with writing(folder), FileLock(folder.with_suffix(".lock")):
        if not folder.exists():
            with atomic_folder(folder) as scratch:
                for i, (label, sample) in enumerate(samples()):
                    parent = scratch / ("test" if i % 5 == 0 else "train") / label
                    parent.mkdir(parents=True, exist_ok=True)
                    form.write(sample, parent / f"{i:04d}{form.lossless_extension}")
    return folder


def _digits() -> Iterator[tuple[str, np.ndarray]]:
    from sklearn.datasets import load_digits

    digits = load_digits()
    for label, image in zip(digits.target, digits.images, strict=True):
        yield str(label), _DIGITS.decode(image[..., None] / 16)[0]


def _words() -> Iterator[tuple[str, np.ndarray]]:
    rng = np.random.default_rng(0)
    for word in _WORD_NAMES:
        for _ in range(_CLIPS_PER_WORD):
            yield word, _WORDS.to_stored(_speak(word, rng))


def _speak(word: str, rng: np.random.Generator) -> np.ndarray:
    """A buzz through vowel formants, or hiss for "s", in a random voice, pace and noise."""
    rate = _WORDS.sample_rate
    pitch, tract = rng.uniform(90, 240), rng.uniform(0.88, 1.15)
    sounds = []
    for letter in word:
        time = np.arange(int(rng.uniform(0.12, 0.24) * rate)) / rate
        hertz = np.fft.rfftfreq(len(time), 1 / rate)
        if letter == "s":
            excitation, peaks, width = rng.normal(size=len(time)), (5000, 6500), 900
        else:
            excitation = (pitch * time * (1 + rng.uniform(-0.5, 0.5) * time)) % 1 - 0.5
            peaks, width = _VOWELS[letter], 90
        response = sum(1 / (1 + ((hertz - peak * tract * rng.normal(1, 0.05)) / width) ** 2) for peak in peaks)
        sound = np.fft.irfft(np.fft.rfft(excitation) * response, len(time))
        sounds.append(sound / np.abs(sound).max() * np.hanning(len(time)) ** 0.5)
    spoken = np.concatenate(sounds) * rng.uniform(0.1, 0.5)
    clip = rng.normal(0, rng.uniform(0.001, 0.02), _WORDS.length)
    start = rng.integers(len(clip) - len(spoken))
    clip[start : start + len(spoken)] += spoken
    return clip
