"""A long recording as a row of windows, each as long as the model's input."""

import os
from collections.abc import Iterator

import numpy as np

from ..errors import UnreadableError
from ..modalities.audio.format import AudioFormat
from ..modalities.audio.sounds import Sound, open_sound
from ..modalities.formats import Content, Recording, Span, file_of


def decode_windows(form: AudioFormat, content: Content) -> tuple[np.ndarray, list[dict[str, float]]]:
    """The stored windows, and the `start` and `end` of each in seconds. Raises UnreadableError."""
    if (file := file_of(content)) is not None and not os.path.isfile(file):  # opening a pipe would block
        raise UnreadableError("it does not exist, or is not a plain file")
    stored, spans, offset = [], [], content.start if isinstance(content, Span) else 0
    with open_sound(content, form.sample_rate, form.measure_mp3) as sound:
        for start, samples in _windows(sound, max(1, round(form.seconds * sound.rate))):
            stored.append(form.decode(Recording(samples, sound.rate))[0])
            spans.append({"start": offset + start / sound.rate, "end": offset + (start + len(samples)) / sound.rate})
    if not stored:
        raise UnreadableError("it holds no sound")
    return np.stack(stored), spans


def _windows(sound: Sound, size: int) -> Iterator[tuple[int, np.ndarray]]:
    """Each with its first frame. The last one overlaps its neighbour, so that it needs no padding."""
    held, read, covered = None, 0, 0
    for block in sound.blocks():
        held, read = block if held is None else np.concatenate([held[-size:], block]), read + len(block)
        while covered + size <= read:
            yield covered, held[covered - read :][:size]
            covered += size
    if held is not None and covered < read:
        yield max(0, read - size), held[-size:]
