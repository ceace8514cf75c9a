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
from .table import Table

_GLUED = "(t|time|seg|segment)?({})(time|sec|second|ms|sample|frame)?s?"
# For each role: what one word of a column's name may be, and what the whole name may be.
_START = (_GLUED.format("start|begin|beginning|onset"), "(t|x|time)(min|0)|min(t|time)|(time)?from(time|s|sec|ms)?")
_END = (_GLUED.format("end|stop|finish"), "(t|x|time)(max|1)|max(t|time)|(time)?to(time|s|sec|ms)?")
_OFFSET, _LENGTH = (_GLUED.format("offset"), ""), (_GLUED.format("duration|dur|length|len"), "")
_NO_TIME = re.compile("freq|hz|date|year|file|path")
_CLOCK = re.compile(r"(?:(?:(\d+):)?(\d+):)?(\d*[.,]?\d+\.?(?:e[-+]?\d+)?)\s*(ms|s|sec)?", re.IGNORECASE)
_ROWS_TRIED = 64
_NEARLY_ALL = 0.9
_SLACK_SECONDS, _SLACK_SHARE = 0.06, 0.02  # codecs pad, and tables round


class Spans(NamedTuple):
    of_rows: Sequence[Span | None] = ()  # empty if the rows stand for whole files
    notes: Sequence[str] = ()


class _Times(NamedTuple):
    start: int
    end: int
    is_length: bool = False  # of the column `end`


def find_spans(table: Table, path_column: int, files: Sequence[str]) -> Spans:
    if not any(extension_of(file) in AudioFormat.extensions for file in files):
        return Spans()
    columns, named = time_columns(table, path_column)
    if not named:
        return Spans()
    titles = " and ".join(map(table.title, named))

    def unapplied(reason: str) -> Spans:
        times = {(file, *(cells[i] for i in named)) for file, (_, cells) in zip(files, table.rows, strict=True)}
        if len(times) - len(set(files)) > (1 - _NEARLY_ALL) * len(set(files)):
            raise PgrlError(
                f"{table.path} gives its files several times in {titles}, but {reason}. "
                "Name two columns start and end, and give seconds from the beginning of the file."
            )
        return Spans(notes=[f"Whole files are read: {table.path} has times in {titles}, but {reason}."])

    if columns is None:
        return unapplied("they do not give both a start and an end in seconds")
    measure = cache(_rate_and_length)
    found = Counter(_relation(table, row, columns, measure(files[row])) for row in _spread(len(files)))
    telling = found["cut"] + found["inside"] + found["outside"]
    if not telling and not (found["whole"] and len(set(files)) < len(files)):
        return Spans()
    if 2 * found["cut"] > telling:
        return Spans(notes=[f"The files of {table.path} were cut already, so {titles} are not applied."])
    if found["inside"] < _NEARLY_ALL * telling:
        return unapplied("as seconds they do not lie within the files")
    spans, in_samples = [], any(_unit(table.header[i]) == "samples" for i in named)
    for row, file in enumerate(files):
        rate = (measure(file) or (1, 0))[0] if in_samples else 1
        if (times := _times(table, row, columns, rate)) is None:
            cells = " and ".join(repr(table.rows[row][1][i]) for i in named)
            raise PgrlError(
                f"{table.where(row)} has {cells} in {titles}: no start before an end. Mend or delete the row."
            )
        spans.append(None if times == (0, math.inf) else Span(file, *times))
    return Spans(spans, [f"Each row of {table.path} is a sample: the part of its file that {titles} give."])


def time_columns(table: Table, path_column: int) -> tuple[_Times | None, list[int]]:
    """The columns that can be applied, and those to name."""
    if not table.headed:  # a list of events: file, start, end, label
        pair = [path_column + 1, path_column + 2]
        timed = len(table.header) > pair[1] + 1 and all(_holds_times(table, i) for i in pair)
        fractional = timed and any(re.search("[.:]", cell) for cell in table.column(pair[1]))
        if fractional and extension_of(tidy(table.rows[0][1][path_column])) in AudioFormat.extensions:
            if not all(_times(table, row, _Times(pair[0], pair[1]), 1) for row in _spread(len(table.rows))):
                return None, []
            return _Times(pair[0], pair[1]), pair
        return None, []
    starts, ends, offsets, lengths = (_called(table, role, path_column) for role in (_START, _END, _OFFSET, _LENGTH))
    if set(starts + ends + offsets) & set(_one_hot(table) if starts or ends or offsets else ()):
        return None, []  # classes, such as the spoken word "stop"
    for firsts, seconds in ((starts, ends), (starts, offsets), (starts, lengths), (offsets, lengths), (offsets, ends)):
        pair = [i for own in (firsts, seconds) for i in [i for i in own if _holds_times(table, i)][:1]]
        if len(set(pair)) == 2:
            return _Times(pair[0], pair[1], seconds is lengths), pair
    return None, [i for i in (*starts[:1], *ends[:1]) if any(re.search("[1-9]", cell) for cell in table.column(i))]


def _one_hot(table: Table) -> list[int]:
    def number(cell: str) -> str:
        return re.sub("[.,]0*$", "", tidy(cell)) or "0"

    bits = [i for i in range(len(table.header)) if set(map(number, set(table.column(i)))) == {"0", "1"}]
    exclusive = all(sum(number(cells[i]) == "1" for i in bits) <= 1 for _, cells in table.rows)
    return bits if len(bits) > 1 and exclusive else []


def _called(table: Table, role: tuple[str, str], path_column: int) -> list[int]:
    return [
        index
        for index, name in enumerate(map(words, table.header))
        if name and index != path_column and not _NO_TIME.search("".join(name))
        if any(re.fullmatch(role[0], word) for word in name) or re.fullmatch(role[1], "".join(name))
    ]


def _unit(title: str) -> str | None:
    """None for frames and indices, which may be of any length."""
    name = " ".join(words(title))
    if re.search(r"ms\b|msec|milli", name):
        return "ms"
    if re.search(r"samples?\b", name) and not re.search(r"time|sec", name):
        return "samples"
    return None if re.search(r"frame|idx|index|minute|hour|percent", name) else "s"


def _holds_times(table: Table, column: int) -> bool:
    cells = list(filter(None, map(tidy, table.column(column))))
    return bool(_unit(table.header[column])) and 2 * sum(map(bool, map(_CLOCK.fullmatch, cells))) > len(cells)


def _times(table: Table, row: int, columns: _Times, rate: int) -> tuple[float, float] | None:
    """An empty cell, or an end of -1, stands for that end of the file."""

    def seconds(column: int, default: float) -> float:
        cell = tidy(table.rows[row][1][column])
        if not cell or (default and cell in ("-1", "-1.0")):
            return default
        if not (clock := _CLOCK.fullmatch(cell)):
            return math.nan
        value = 3600 * float(clock[1] or 0) + 60 * float(clock[2] or 0) + float(clock[3].replace(",", "."))
        return value / {"ms": 1000, "samples": rate}.get(str(clock[4] or _unit(table.header[column])).lower(), 1)

    start = seconds(columns.start, 0)
    end = seconds(columns.end, math.inf) + (start if columns.is_length else 0)
    return (round(start, 6), round(end, 6)) if start < end else None


def _relation(table: Table, row: int, columns: _Times, measured: tuple[int, float] | None) -> str | None:
    """How a row's times relate to its file."""
    if measured is None:
        return None
    rate, length = measured
    if (times := _times(table, row, columns, rate)) is None:
        return None  # named if the others are applied
    (start, end), slack = times, _SLACK_SECONDS + _SLACK_SHARE * min(length, 10)
    if abs(end - start - length) <= slack or times == (0, math.inf):
        return "whole" if start <= slack else "cut"
    return "inside" if start < length and (end == math.inf or end <= length + slack + (end - start) / 4) else "outside"


def _spread(count: int) -> list[int]:
    """Rows from all over a table, with no rhythm that its own could match."""
    return sorted({int(count * (k * 0.618034 % 1)) for k in range(_ROWS_TRIED)})


def _rate_and_length(file: str) -> tuple[int, float] | None:
    with suppress(UnreadableError):
        if os.path.isfile(file):
            with open_sound(file, None, measure_mp3=True) as sound:
                return sound.rate, sound.frames / sound.rate
    return None
