"""A long recording as overlapping windows, each as long as the model's input, and the sounds that they show."""

import os
from collections.abc import Iterator
from itertools import groupby, islice
from typing import NamedTuple

import numpy as np

from ..errors import UnreadableError
from ..evaluation.answers import Answers, Classify, joined
from ..modalities.audio.format import AudioFormat
from ..modalities.audio.sounds import Sound, open_sound
from ..modalities.formats import Content, Recording, Span, file_of
from ..networks.flags import UNFAMILIAR

_STEPS = 4  # in the length of a window
_BATCH = 128


class Windows(NamedTuple):
    spans: np.ndarray  # the start and the end of each, in seconds
    answers: Answers
    heard: np.ndarray  # it is neither silent nor unfamiliar


class Event(NamedTuple):
    start: float
    end: float
    window: int  # the surest of its windows
    flag: int


def classify_windows(form: AudioFormat, content: Content, classify: Classify) -> Windows:
    """Return the answer for each window of one recording. Raises UnreadableError."""
    windows, spans, parts, blank = cut_windows(form, content), [], [], list[bool]()
    while batch := list(islice(windows, _BATCH)):
        spans += [span for span, _ in batch]
        stored = np.stack([form.decode(part)[0] for _, part in batch])
        blank.extend(map(form.is_blank, stored))
        parts.append(classify(stored))
    if not parts:
        raise UnreadableError("it holds no sound")
    answers = joined(parts)
    return Windows(np.array(spans), answers, ~np.array(blank) & (answers.flags != UNFAMILIAR))


def cut_windows(form: AudioFormat, content: Content) -> Iterator[tuple[tuple[float, float], Recording]]:
    """Yield each window's start and end in seconds, and its sound."""
    if (file := file_of(content)) is not None and not os.path.isfile(file):  # opening a pipe would block
        raise UnreadableError("it does not exist, or is not a plain file")
    offset = content.start if isinstance(content, Span) else 0
    with open_sound(content, form.sample_rate, form.measure_mp3) as sound:
        for first, samples in _cut(sound, max(1, round(form.seconds * sound.rate))):
            span = (offset + first / sound.rate, offset + (first + len(samples)) / sound.rate)
            yield span, Recording(samples, sound.rate)


def _cut(sound: Sound, size: int) -> Iterator[tuple[int, np.ndarray]]:
    """Each with its first frame. The last one ends with the recording, so that it needs no padding."""
    held, read, first, covered = None, 0, 0, 0
    for block in sound.blocks():
        held, read = block if held is None else np.concatenate([held[-size:], block]), read + len(block)
        while first + size <= read:
            yield first, held[first - read :][:size]
            covered, first = first + size, first + max(1, size // _STEPS)
    if held is not None and covered < read:
        yield max(0, read - size), held[-size:]


def events_in(windows: Windows) -> list[Event]:
    """Return one event for each stretch of windows with the same answer, in order of time.

    A window that holds only a part of a sound often gets another answer. So a stretch is dropped if all its windows
    are centred within those of a stronger one.
    """
    spans, answers, heard = windows
    confidence, centres = answers.probabilities.max(axis=1) * heard, spans.mean(axis=1)
    flags = np.zeros(len(spans), int) if answers.flags is None else answers.flags
    labels = np.where(heard, answers.labels, -1)
    # One window that was not heard does not split a sound.
    labels[1:-1] = np.where((labels[1:-1] < 0) & (labels[:-2] == labels[2:]), labels[2:], labels[1:-1])
    stretches = [list(rows) for label, rows in groupby(range(len(labels)), labels.__getitem__) if label >= 0]
    # Each window speaks for the time that is nearer to its centre than to any other's.
    borders = np.r_[spans[0, 0], (centres[1:] + centres[:-1]) / 2, spans[-1, 1]].tolist()
    taken, events = np.zeros(len(spans), bool), []
    for rows in sorted(stretches, key=lambda rows: -confidence[rows].sum()):
        if not taken[rows].all():
            taken |= (spans[rows[0], 0] <= centres) & (centres <= spans[rows[-1], 1])
            surest = rows[confidence[rows].argmax()]
            events.append(Event(borders[rows[0]], borders[rows[-1] + 1], surest, int(flags[rows].max())))
    return sorted(events)
