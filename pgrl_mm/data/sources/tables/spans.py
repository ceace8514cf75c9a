"""Start and end columns, which make each row a part of a recording unless the file was cut there already."""

import math
import os
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from typing import NamedTuple

from ....errors import PgrlError, UnreadableError
from ....modalities.audio.format import AudioFormat
from ....modalities.audio.sounds import open_sound
from ....modalities.formats import Span
from ....text import tidy
from ...listing import extension_of
from ...vocabulary import words
from .table import Table, number_in

_NAME = r"(.* )?(t|time|seg|segment)?({})(time|sec|second|ms|sample)?s?( .*)?"
_START = _NAME.format("start|begin|beginning|onset") + "|(t|x|time) ?(min|0)|min ?(t|time)|(time )?from( \\w+)?"
_END = _NAME.format("end|stop|finish") + "|(t|x|time) ?(max|1)|max ?(t|time)|(time )?to( \\w+)?"
_OFFSET, _LENGTH = _NAME.format("offset"), _NAME.format("duration|dur|length|len")
_NO_TIME = re.compile("freq|hz|date|year|file|path|frame|idx|index|minute|hour|percent")
_CLOCK = re.compile(r"(?:(?:(\d+):)?(\d+):)?(\d*[.,]?\d+\.?(?:e[-+]?\d+)?)\s*(ms|s|sec)?", re.IGNORECASE)
_ROWS_TRIED = 64
_SLACK_SECONDS, _SLACK_SHARE = 0.06, 0.02  # codecs pad, and tables round


class Times(NamedTuple):
    start: int
    end: int
    is_length: bool = False  # of the column `end`


def time_columns(table: Table, path_column: int) -> Times | None:
    """Return the columns that give each row's start and its end or length, if there are such."""

    def called(pattern: str) -> list[int]:
        names = enumerate(" ".join(words(name)) for name in table.header)
        return [i for i, name in names if re.fullmatch(pattern, name) and not _NO_TIME.search(name) and holds_times(i)]

    def holds_times(column: int) -> bool:
        cells = list(filter(None, map(tidy, table.column(column))))
        return 2 * sum(map(bool, map(_CLOCK.fullmatch, cells))) > len(cells)

    start, end = path_column + 1, path_column + 2
    if not table.headed and len(table.header) > end + 1 and holds_times(start) and holds_times(end):
        # A list of events: file, start, end and label. Whole numbers may as well be a class and a fold.
        is_sound = extension_of(tidy(table.rows[0][1][path_column])) in AudioFormat.extensions
        are_ordered = all(_times(table, row, Times(start, end), 1) for row in _spread(len(table.rows)))
        return Times(start, end) if is_sound and are_ordered and re.search("[.:]", "".join(table.column(end))) else None
    starts, ends, offsets, lengths = map(called, (_START, _END, _OFFSET, _LENGTH))
    for firsts, seconds in ((starts, ends), (starts, offsets), (starts, lengths), (offsets, lengths), (offsets, ends)):
        if firsts and seconds and firsts[0] != seconds[0]:
            # Or they are one-hot columns of the spoken words "start" and "stop".
            values = [set(map(number_in, table.column(i))) for i in (firsts[0], seconds[0])]
            return None if values == [{0, 1}] * 2 else Times(firsts[0], seconds[0], seconds is lengths)
    return None


def find_spans(table: Table, columns: Times, files: Sequence[str], notes: list[str]) -> Sequence[Span | None]:
    """Return each row's part of its file, or None where the row stands for the whole file."""
    whole, titles = [None] * len(files), f"{table.title(columns.start)} and {table.title(columns.end)}"
    if not any(extension_of(file) in AudioFormat.extensions for file in files):
        return whole
    measure = cache(_rate_and_length)
    found = Counter(_relation(table, row, columns, measure(files[row])) for row in _spread(len(files)))
    telling = found["cut"] + found["inside"] + found["outside"]
    if not telling and not (found["whole"] and len(set(files)) < len(files)):
        return whole
    are_cut = 2 * found["cut"] > telling
    if are_cut or found["inside"] < 0.9 * telling:
        if not are_cut and len(files) > 1.1 * len(set(files)):
            raise PgrlError(
                f"{table.path} gives its files several times in {titles}, but as seconds they do not lie within the "
                "files. Name two columns start and end, and give seconds from the beginning of the file."
            )
        notes.append(f"The files of {table.path} seem to be cut already, so {titles} are not applied.")
        return whole
    spans, in_samples = [], any(_unit(table.header[index]) == "samples" for index in columns[:2])
    for row, file in enumerate(files):
        if (times := _times(table, row, columns, (measure(file) or (1, 0))[0] if in_samples else 1)) is None:
            cells = " and ".join(repr(table.rows[row][1][index]) for index in columns[:2])
            raise PgrlError(f"{table.where(row)}, has {cells} in {titles}: no start before an end. Mend or delete it.")
        spans.append(None if times == (0, math.inf) else Span(file, *times))
    notes.append(f"Each row of {table.path} is a sample: the part of its file that {titles} give.")
    return spans


def _spread(count: int) -> set[int]:
    """Rows from all over a table, with no rhythm that its own could match."""
    return {int(count * (k * 0.618034 % 1)) for k in range(_ROWS_TRIED)}


def _unit(title: str) -> str:
    name = " ".join(words(title))
    if re.search(r"ms\b|msec|milli", name):
        return "ms"
    return "samples" if re.search(r"samples?\b", name) and not re.search(r"time|sec", name) else "s"


def _times(table: Table, row: int, columns: Times, rate: int) -> tuple[float, float] | None:
    """An empty cell, or an end of -1, stands for that end of the file."""

    def seconds(column: int, default: float) -> float:
        cell = tidy(table.rows[row][1][column])
        if not cell or (default and cell in ("-1", "-1.0")):
            return default
        if not (clock := _CLOCK.fullmatch(cell)):
            return math.nan
        value = 3600 * float(clock[1] or 0) + 60 * float(clock[2] or 0) + float(clock[3].replace(",", "."))
        return value / {"ms": 1000, "samples": rate}.get((clock[4] or _unit(table.header[column])).lower(), 1)

    start = seconds(columns.start, 0)
    end = seconds(columns.end, math.inf) + (start if columns.is_length else 0)
    return (round(start, 6), round(end, 6)) if start < end else None


def _relation(table: Table, row: int, columns: Times, measured: tuple[int, float] | None) -> str | None:
    """How a row's times relate to its file, if both can be read."""
    if measured is None or (times := _times(table, row, columns, measured[0])) is None:
        return None
    (start, end), length = times, measured[1]
    slack = _SLACK_SECONDS + _SLACK_SHARE * min(length, 10)
    if abs(end - start - length) <= slack or times == (0, math.inf):
        return "whole" if start <= slack else "cut"
    return "inside" if start < length and (end == math.inf or end <= length + slack + (end - start) / 4) else "outside"


def _rate_and_length(file: str) -> tuple[int, float] | None:
    with suppress(UnreadableError):
        if os.path.isfile(file):
            with open_sound(file, None, measure_mp3=True) as sound:
                return sound.rate, sound.frames / sound.rate
    return None
