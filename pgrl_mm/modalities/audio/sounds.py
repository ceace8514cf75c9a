"""Opening sound for reading: with libsndfile, or with FFmpeg where that cannot read it or tell its length."""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, BinaryIO

import numpy as np
import soundfile

from ...errors import IF_EMBEDDINGS, PgrlError, UnreadableError
from ..formats import Content, Recording, Span, file_of

MAX_FILE_SECONDS = 3600
MAX_CHANNELS = 16
SOURCE_RATES = range(1000, 384_001)
_UNKNOWN_FRAMES = 2**62
_UNKNOWN_SIZE = 0x7FFF0000  # a WAV written to a pipe declares a size of at least this
# FFmpeg would otherwise follow a playlist to other files or hosts.
_CONTAINERS = {"format_whitelist": "mov,matroska,aac,amr,mp3,flac,ogg,wav,caf"}
_MP3_SLACK = 4 * 1152  # an MP3's length is an estimate, good to a few codec frames
_WEBM_SLACK = 0.1  # seconds of padding that the stated duration may include
_BLOCK = 2**18
_HELD_VALUES = 2**24


class Sound(ABC):
    """Samples come as floats of the shape (frames, channels)."""

    rate: int
    frames: int

    @abstractmethod
    def read(self, start: int, count: int) -> np.ndarray: ...

    def blocks(self) -> Iterator[np.ndarray]:
        """All of it, a piece at a time."""
        for start in range(0, self.frames, _BLOCK):
            yield self.read(start, min(_BLOCK, self.frames - start))


class _InMemory(Sound):
    def __init__(self, samples: np.ndarray, rate: int) -> None:
        self._samples, self.rate, self.frames = samples if samples.ndim == 2 else samples[:, None], rate, len(samples)

    def read(self, start: int, count: int) -> np.ndarray:
        samples = self._samples[start : start + count]
        if samples.dtype.kind == "f":
            return samples.astype(np.float32)
        half = 2.0 ** (8 * samples.dtype.itemsize - 1)
        return (samples / half - (samples.dtype.kind == "u")).astype(np.float32)


class _Part(Sound):
    def __init__(self, whole: Sound, span: Span) -> None:
        self._whole, self.rate, self._first = whole, whole.rate, round(span.start * whole.rate)
        self.frames = round(min(span.end * whole.rate, whole.frames)) - self._first
        if self.frames < 1:
            raise UnreadableError(f"its times hold no sound of the file, which lasts {whole.frames / self.rate:g} s")

    def read(self, start: int, count: int) -> np.ndarray:
        return self._whole.read(self._first + start, count)


class _Libsndfile(Sound):
    def __init__(self, file: soundfile.SoundFile) -> None:
        self._file, self.rate, self.frames = file, file.samplerate, file.frames
        self._position = 0
        _check_limits(self.rate, file.channels, self.frames)

    def read(self, start: int, count: int) -> np.ndarray:
        try:
            if start != self._position:
                self._file.seek(start)
            self._position = -1  # unknown, should reading fail
            samples = self._file.read(count, dtype="float32", always_2d=True)
        except soundfile.LibsndfileError as error:
            raise UnreadableError(f"it is empty, damaged or not audio ({error.error_string.rstrip('.')})") from None
        self._position = start + len(samples)
        if len(samples) < count - (_MP3_SLACK if self._file.format == "MP3" else 0):
            raise UnreadableError("it is truncated")
        return samples


class _FFmpeg(Sound):
    """Its length is counted by decoding. Only a short one is held in memory; a long one is decoded again."""

    def __init__(self, stream: BinaryIO) -> None:
        self._stream, self.rate, self.frames = stream, 0, 0
        self._held: list[np.ndarray] = []
        for block in self._decode():
            self.frames += len(block)
            _check_limits(self.rate, block.shape[1], self.frames)
            self._held.append(block)
            if self.frames * block.shape[1] > _HELD_VALUES:
                self._held.clear()
        if not self.frames:
            raise UnreadableError("it holds no sound")

    def blocks(self) -> Iterator[np.ndarray]:
        return iter(self._held) if self._held else self._decode()

    def read(self, start: int, count: int) -> np.ndarray:
        parts, position = [], 0
        for block in self.blocks():
            if position + len(block) > start:
                parts.append(block[max(0, start - position) : start + count - position])
            position += len(block)
            if position >= start + count:
                break
        return np.concatenate(parts)

    def _decode(self) -> Iterator[np.ndarray]:
        import av

        try:
            with _container(self._stream) as container:
                if not container.streams.audio:
                    raise UnreadableError("it is damaged, or has no audio track")
                to_floats = av.AudioResampler("fltp")
                for frame in _frames_of(container):
                    self.rate = frame.sample_rate
                    yield from (converted.to_ndarray().T for converted in to_floats.resample(frame))
        except MemoryError:
            raise
        except (av.FFmpegError, ValueError) as error:
            cause = getattr(error, "strerror", None) or error
            raise UnreadableError(f"it is empty, truncated, damaged or not audio ({cause})") from None


def _container(stream: BinaryIO) -> Any:
    import av

    stream.seek(0)
    return av.open(stream, "r", container_options=_CONTAINERS, metadata_errors="ignore")


def _frames_of(container: Any) -> Iterator[Any]:
    import av

    track, seconds, fault = container.streams.audio[0], 0.0, None
    for packet in container.demux(track):
        if fault and packet.size:
            raise fault
        try:
            for frame in packet.decode():
                seconds += frame.samples / frame.sample_rate
                yield frame
        except av.error.InvalidDataError as error:
            fault = error  # forgiven in the last packet, which is often a tag
    # Other containers only estimate their duration, and a browser's WebM states none.
    stated = (track.duration or 0) * track.time_base if "mov" in container.format.name else 0
    if "matroska" in container.format.name and len(container.streams) == 1:
        stated = ((container.duration or 0) - (container.start_time or 0)) / av.time_base - _WEBM_SLACK
    if seconds < 0.9 * stated:
        raise UnreadableError("it is truncated")


@contextmanager
def open_sound(content: Content, assumed_rate: int | None, measure_mp3: bool) -> Iterator[Sound]:
    if isinstance(content, Recording):
        rate = content.rate or assumed_rate
        if rate is None:
            raise PgrlError(
                f"Audio arrays need a sample rate. Set sample_rate, or store it in the .npz file. {IF_EMBEDDINGS}"
            )
        yield _InMemory(content.samples, rate)
        return
    try:
        with open(str(file_of(content)), "rb", buffering=0) as stream, ExitStack() as held:
            sound = _open_file(stream, held, measure_mp3)
            yield _Part(sound, content) if isinstance(content, Span) else sound
    except OSError as error:
        raise UnreadableError(str(error.strerror)) from None


def _open_file(stream: BinaryIO, held: ExitStack, measure_mp3: bool) -> Sound:
    try:
        file = held.enter_context(soundfile.SoundFile(stream.fileno(), closefd=False))
    except soundfile.LibsndfileError:
        return _FFmpeg(stream)
    if _is_cut_off(file.extra_info):
        raise UnreadableError("it is truncated")
    if not 0 < file.frames < _UNKNOWN_FRAMES or (file.format == "WAV" and file.subtype.startswith("MPEG")):
        return _FFmpeg(stream)
    if file.format == "MP3" and measure_mp3:
        # Where an MP3 states no length, libsndfile guesses one from the first frame, and reads no further.
        copy = held.enter_context(open(stream.name, "rb"))  # noqa: SIM115
        if not _states_length(copy) and not -1152 <= file.frames - (counted := _FFmpeg(copy)).frames <= _MP3_SLACK:
            return counted
    return _Libsndfile(file)


def _is_cut_off(log: str) -> bool:
    """libsndfile reads such a file without complaint, and mentions it only in its log."""
    sizes = re.search(r"(?:data|SSND) : (\d+) \(should be (\d+)\)", log)
    is_short = sizes is not None and int(sizes[2]) + 1 < int(sizes[1]) < _UNKNOWN_SIZE
    return is_short or ("lacks an end-of-stream" in log and "Junk after" in log)


def _states_length(mp3: BinaryIO) -> bool:
    """The frame that gives an MP3's length also gives its encoder's delay."""
    import av

    with suppress(av.FFmpegError, ValueError), _container(mp3) as container:
        return bool(container.start_time)
    return False


def is_sound_alone(path: str) -> bool:
    """Whether an MP4 or WebM file is a recording, as opposed to a film."""
    import av

    with suppress(OSError, ValueError, av.FFmpegError), open(path, "rb") as stream, _container(stream) as container:
        covers = (track.disposition & track.disposition.attached_pic for track in container.streams.video)
        return bool(container.streams.audio) and all(covers)
    return False


def _check_limits(rate: int, channels: int, frames: int) -> None:
    if rate not in SOURCE_RATES or channels > MAX_CHANNELS:
        raise UnreadableError(f"it claims {channels} channels at {rate} Hz, beyond the limits")
    if frames > MAX_FILE_SECONDS * rate:
        raise UnreadableError(f"its length is unknown or above the limit of {MAX_FILE_SECONDS} s")
