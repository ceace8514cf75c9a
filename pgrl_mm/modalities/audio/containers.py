"""Finding the audio in a file whose tags, padding or unfinished header would mislead a decoder."""

import re
import struct
from typing import BinaryIO

UNKNOWN_SIZE = 0x7FFF0000  # a WAV written to a pipe declares a size of at least this
_LOOK_AHEAD = 2**20
_MPEG_FRAME = re.compile(rb"\xff[\xe2-\xe7\xf2-\xf7\xfa-\xff]")
_ADTS_FRAME = re.compile(rb"\xff[\xf0\xf1\xf8\xf9]")
_LAST_OGG_PAGE = 4


def audio_start(stream: BinaryIO) -> int:
    """The position after any ID3 tags, and after padding that they do not declare."""
    start = 0
    while (head := _read_at(stream, start, 10)).startswith(b"ID3") and len(head) == 10:
        size = sum((byte & 0x7F) << shift for byte, shift in zip(head[6:], (21, 14, 7, 0), strict=True))
        start += size + (20 if head[5] & 0x10 else 10)
    if kind_at(stream, start) or not (start or head.startswith(bytes(4))):
        return start
    frame = _MPEG_FRAME.search(_read_at(stream, start, _LOOK_AHEAD))
    return start + (frame.start() if frame else 0)


def kind_at(stream: BinaryIO, start: int) -> str | None:
    """FFmpeg's name for the container, among those that need more than libsndfile."""
    head = _read_at(stream, start, 12)
    signatures = {
        "wav": head[:4] == b"RIFF" and head[8:] == b"WAVE",
        "flac": head[:4] == b"fLaC",
        "ogg": head[:4] == b"OggS",
        "caf": head[:4] == b"caff",
        "amr": head[:5] == b"#!AMR",
        "mov": head[4:8] == b"ftyp",
        "matroska": head[:4] == b"\x1a\x45\xdf\xa3",
        "aac": _ADTS_FRAME.match(head),
        "mp3": _MPEG_FRAME.match(head),
    }
    return next((kind for kind, found in signatures.items() if found), None)


def states_length(stream: BinaryIO, start: int) -> bool:
    """Whether an MP3 opens with the optional frame that counts the others."""
    return re.search(b"Xing|Info", _read_at(stream, start, 48)) is not None


def finished_wav(content: bytes) -> bytes:
    """A WAV whose recorder left the sizes at zero, with them filled in."""
    position = 12
    while position + 8 <= len(content):
        name, size = struct.unpack_from("<4sI", content, position)
        position += 8
        if name == b"data":
            sound = content[position:]
            if size or sound.startswith((b"LIST", b"id3 ", b"ID3 ")):
                break
            whole, data = (struct.pack("<I", min(length, 2**32 - 1)) for length in (len(content) - 8, len(sound)))
            return b"RIFF" + whole + content[8 : position - 4] + data + sound
        position += size + size % 2
    return content


def is_cut_wav(content: bytes) -> bool:
    """Whether much of what the header declares is missing."""
    declared = int.from_bytes(content[4:8], "little")
    return len(content) < 0.99 * declared and declared < UNKNOWN_SIZE


def ogg_end(content: bytes) -> int | None:
    """Where an Ogg file's last page ends, if it is whole. Some encoders do not mark it; a cut seldom fits a page."""
    position, closed = 0, False
    while content.startswith(b"OggS", position) and position + 27 <= len(content):
        closed = bool(content[position + 5] & _LAST_OGG_PAGE)
        body = position + 27 + content[position + 26]
        position = body + sum(content[position + 27 : body])
    return position if position == len(content) or (closed and position < len(content)) else None


def _read_at(stream: BinaryIO, position: int, count: int) -> bytes:
    stream.seek(position)
    return stream.read(count)
