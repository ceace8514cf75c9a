"""CSV, TSV and text lists, with a header or without, and perhaps with a title above."""

import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import islice, pairwise, product
from pathlib import Path
from statistics import mode

from ....errors import PgrlError
from ....text import (
    DELIMITERS,
    HEADER_SEARCH_ROWS,
    NumberedRows,
    body_rows,
    column_key,
    lines_of,
    open_quote,
    read_text,
    split_cells,
    tidy,
)
from ..folders import is_media
from ..rows import Hints
from .finder import Finder
from .table import IF_PIXELS, LABEL_NAMES, OTHER_LABEL_NAMES, OTHER_PATH_NAMES, PATH_NAMES, NotATableError, Table

_ROWS_TRIED = 200
_RARE_IN_TEXT = "\t|"  # tables with these separators often quote nothing
_QUOTED = re.compile(r'"([^"]|"")*"')
_NAME_WITH_SPACES = re.compile(r"(.*?\.[A-Za-z][A-Za-z0-9]{1,3})(\s.*|)")


def read_delimited(path: Path, finder: Finder, hints: Hints) -> Table:
    text = read_text(path, hints.encoding)
    tops = {delimiter: _top_rows(_rows(path, text, delimiter)) for delimiter in (*DELIMITERS, " ")}

    def names_a_file(cell: str) -> bool:
        return finder.find_any(cell, path.parent) is not None

    def table(delimiter: str, start: int, headed: bool) -> Table:
        rows = list(_rows(path, text, delimiter))
        if delimiter != " ":
            _refuse_swallowed_rows(path, rows, lines_of(text), delimiter, names_a_file)
        return _table(path, rows, start, headed)

    # The names of the columns find the header if they can; else the first row that names a file does.
    paths, labels = {*PATH_NAMES, hints.path_column or "path"}, {*LABEL_NAMES, hints.label_column or "label"}
    other_paths, other_labels = paths | {*OTHER_PATH_NAMES}, labels | {*OTHER_LABEL_NAMES}
    searches: list[Callable[[NumberedRows], tuple[int, bool] | None]] = [
        lambda top: _header_with(top, paths, labels),
        lambda top: _header_with(top, other_paths, other_labels),
        lambda top: _start_of_data(top, names_a_file, other_paths),
    ]
    for delimiters in (DELIMITERS, " "):
        for search, delimiter in product(searches, delimiters):
            if start := search(_without_title(tops[delimiter]) if delimiter == " " else tops[delimiter]):
                return table(delimiter, *start)
    if start := _start_of_data([(line, [cells[0], "-"]) for line, cells in tops[","]], names_a_file, other_paths):
        return table(",", *start)  # names alone, which will do for predicting
    raise NotATableError(
        f"{path} needs a header row with the columns path and label, or rows that name files in or near its folder. "
        + IF_PIXELS
    )


def _rows(path: Path, text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    if delimiter != " ":
        yield from _unquoted_rows(text, delimiter) or split_cells(path, text, delimiter)
        return
    for number, line in enumerate(text.splitlines(), start=1):
        spaced = _NAME_WITH_SPACES.fullmatch(line.strip())
        if spaced and is_media(spaced[1]) and spaced[2] and '"' not in line:
            yield number, [spaced[1], *spaced[2].split()]
        else:
            yield number, [quoted or bare for quoted, bare in re.findall(r'"([^"]*)"|(\S+)', line)]


def _unquoted_rows(text: str, delimiter: str) -> NumberedRows:
    """The rows of a table whose quotes are mere text: some enclose no cell, and every line is a whole row."""
    if delimiter not in _RARE_IN_TEXT or delimiter not in text or '"' not in text:
        return []
    rows = [(n, line.rstrip("\r\n").split(delimiter)) for n, line in enumerate(lines_of(text), 1) if line.strip()]
    opening = (cell.strip() for _, cells in rows for cell in cells if cell.lstrip().startswith('"'))
    return rows if len({len(cells) for _, cells in rows}) == 1 and not all(map(_QUOTED.fullmatch, opening)) else []


def _refuse_swallowed_rows(
    path: Path, rows: NumberedRows, lines: list[str], delimiter: str, names_a_file: Callable[[str], bool]
) -> None:
    """A cell may have several lines, but not one that names a file in the column where the row itself does."""

    def file_columns(line: str) -> set[int]:
        cells = (cell.strip() for cell in line.split(delimiter))
        return {k for k, cell in enumerate(cells) if is_media(cell.strip('"')) or names_a_file(cell)}

    for (start, _), (following, _) in pairwise(rows):
        if any(file_columns(lines[start - 1]) & file_columns(line) for line in lines[start : following - 1]):
            raise open_quote(path, start)


def _top_rows(rows: Iterator[tuple[int, list[str]]]) -> NumberedRows:
    top: NumberedRows = []
    with suppress(PgrlError):  # if this is the right separator, reading the whole table reports the fault
        top.extend(islice((row for row in rows if _filled(row[1])), _ROWS_TRIED))
    return top


def _filled(cells: list[str]) -> int:
    return sum(bool(cell.strip()) for cell in cells)


def _without_title(top: NumberedRows) -> NumberedRows:
    """Spaces divide a title as they do a row, so only its width gives it away."""
    widths = [len(cells) for _, cells in top]
    return top[widths.index(mode(widths)) :] if top else top


def _header_with(top: NumberedRows, *needed: set[str]) -> tuple[int, bool] | None:
    for line, cells in top[:HEADER_SEARCH_ROWS]:
        if all(_has_any(cells, names) for names in needed):
            return line, True
    return None


def _has_any(cells: list[str], names: set[str]) -> bool:
    return bool(set(map(column_key, cells)) & set(map(column_key, names)))


def _start_of_data(top: NumberedRows, names_a_file: Callable[[str], bool], paths: set[str]) -> tuple[int, bool] | None:
    """The line on which the table starts, and whether that line is a header."""
    hits = ((i, k) for i, (_, row) in enumerate(top) if _filled(row) > 1 for k, c in enumerate(row) if names_a_file(c))
    for first, column in hits:
        above = [(line, row) for line, row in top[:first] if _filled(row) > 1 and len(row) > column]
        if named := [line for line, row in above if _has_any(row, paths)]:
            return named[-1], True
        if _has_any(top[first][1], paths):
            return top[first][0], True  # a header whose classes are numbers, as the files are
        start, cells = top[first]
        for line, row in reversed(above):
            if _filled(row) < _filled(cells) - 1 or (len(row) != len(cells) and _filled(row) != _filled(cells)):
                break  # a title
            if _pattern(row[column]) != _pattern(cells[column]):
                return line, True
            start = line  # its file is missing
        return start, False
    return None


def _pattern(cell: str) -> tuple[bool, bool]:
    name = tidy(cell)
    return is_media(name), not is_media(name) and any(map(str.isdigit, name))


def _table(path: Path, rows: NumberedRows, start: int, headed: bool) -> Table:
    body = [row for row in rows if row[0] >= start]
    if headed:
        header = [tidy(cell) for cell in body.pop(0)[1]]
    else:
        header = [str(number + 1) for number in range(len(body[0][1]))]
    return Table(path, header, list(body_rows(path, body, header, headed)), headed=headed)
