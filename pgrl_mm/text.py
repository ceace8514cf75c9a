"""Text and tables as people and spreadsheets save them, and CSV that a spreadsheet cannot execute."""

import csv
import html
import io
import json
import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import IO, Any

from .errors import EncodingError, PgrlError
from .files import atomic_path

# Leading apostrophes count too, so that a name that already looks guarded survives the round trip.
_FORMULA = re.compile(r"'*(\s*[=+\-@]|[\t\r\n])")
# A spreadsheet that splits on another separator than the comma also starts cells inside ours, whatever is quoted.
_BREAK, _FORMULA_AHEAD = r"[;\t\r\n|]", r"""(?=['"\s]*[=+\-@])"""
HEADER_SEARCH_ROWS = 20
DELIMITERS = ",;\t|"
NumberedRows = list[tuple[int, list[str]]]


def read_text(path: Path, encoding: str | None = None, cure: str = "Save it as UTF-8 (CSV UTF-8).") -> str:
    """Return a file's text. Unless an encoding is named, it is one of Unicode's, as in JSON."""
    try:
        content = path.read_bytes()
    except OSError as error:
        raise PgrlError(f"Cannot read {path}: {error.strerror}.") from None
    encoding = encoding or json.detect_encoding(content)
    try:
        return content.decode(encoding).lstrip("\ufeff").rstrip("\x1a")
    except LookupError:
        raise PgrlError(f"Unknown encoding {encoding!r}. Try 'cp1252' or 'utf-8'.") from None
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise EncodingError(f"{path}, line {line}, is not {encoding} text. {cure}") from None


def tidy(name: str) -> str:
    """One spelling for a name that macOS, Windows and spreadsheets each store differently."""
    return unicodedata.normalize("NFC", name).replace("\xa0", " ").strip("\0\u200b\ufeff").strip()


def for_a_notebook(title: str, *lines: str) -> str:
    """HTML. Its classes keep Jupyter from reading a name between dollar signs as a formula."""
    title, *rest = (html.escape(printable(line)) for line in (title, *lines))
    return f'<div class="tex2jax_ignore mathjax_ignore"><strong>{title}</strong><br>{"<br>".join(rest)}</div>'


def printable(text: str) -> str:
    """Text that cannot drive a terminal or break an encoder."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)


def guard_cell(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    # A file name that is not UTF-8 arrives with surrogates, which no encoder accepts.
    value = value.encode("utf-8", "backslashreplace").decode()
    return re.sub(f"({_BREAK}){_FORMULA_AHEAD}", r"\1'", f"'{value}" if _FORMULA.match(value) else value)


def unguard_cell(cell: str) -> str:
    if "'" in cell:
        cell = re.sub(f"({_BREAK})'{_FORMULA_AHEAD}", r"\1", cell)
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def write_rows(stream: IO[str], columns: Sequence[str], rows: Iterable[Mapping[str, Any]]) -> None:
    plain = csv.writer(stream, lineterminator="\n")
    quoted = csv.writer(stream, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    plain.writerow(map(guard_cell, columns))
    for row in rows:
        cells = [guard_cell(row.get(column)) for column in columns]
        # Quotes keep such a cell whole where several separators count at once.
        risky = any(isinstance(cell, str) and re.search("[;\t\r]", cell) for cell in cells)
        (quoted if risky else plain).writerow(cells)


def write_table(path: Path, columns: Sequence[str], rows: Iterable[Mapping[str, Any]]) -> None:
    with atomic_path(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as stream:
        write_rows(stream, columns, rows)


def read_table(
    path: Path, required: Sequence[str], encoding: str | None = None
) -> Iterator[tuple[int, dict[str, str]]]:
    """Yield (line number, cells by column). Cells stay text, so `01` and `NA` are labels like any other."""
    text = read_text(path, encoding)
    for delimiter in DELIMITERS:
        rows = split_cells(path, text, delimiter)
        tops = (list(map(column_key, cells)) for _, cells in islice(rows, HEADER_SEARCH_ROWS))
        if header := next((names for names in tops if set(required) <= set(names)), None):
            for column in required:
                if header.count(column) > 1:
                    raise PgrlError(f"{path} has more than one {column!r} column. Keep one.")
            for line, cells in body_rows(path, rows, header):
                yield line, dict(zip(header, cells, strict=True))
            return
    raise PgrlError(f"{path} needs a header row with the columns {' and '.join(required)}.")


def column_key(name: str) -> str:
    return re.sub(r"[\s-]+", "_", tidy(name).casefold())


def split_cells(path: Path, text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Each row, with the line on which it starts."""
    lines, start = lines_of(text), 1
    # Only a quote that is never closed takes in the added line.
    reader = csv.reader(chain(lines, ["\n"]), delimiter=delimiter, skipinitialspace=True, strict=False)
    try:
        for cells in reader:
            if cells and reader.line_num > len(lines):
                raise open_quote(path, start)
            yield start, cells
            start = reader.line_num + 1
    except csv.Error as error:
        raise PgrlError(f"{path}, line {start}: {error}. Is a quote left open?") from None


def lines_of(text: str) -> list[str]:
    """With their ends. `str.splitlines` would also break at characters that a cell may hold."""
    return io.StringIO(text, newline="").readlines()


def open_quote(path: Path, line: int) -> PgrlError:
    return PgrlError(f"{path}, line {line}, has a quote left open, which swallows what follows. Close it or remove it.")


def body_rows(
    path: Path, rows: Iterable[tuple[int, list[str]]], header: Sequence[str], headed: bool = True
) -> Iterator[tuple[int, list[str]]]:
    """Rows as wide as the header, without those that are empty or repeat it."""
    keys = [column_key(name) for name in header]
    for line, cells in rows:
        if not any(cell.strip() for cell in cells):
            continue
        if headed and column_key(cells[0]) == keys[0] and [column_key(cell) for cell in cells] == keys:
            continue
        if any(cell.strip() for cell in cells[len(header) :]):
            raise PgrlError(
                f"{path}, line {line}, has more cells than the {'header' if headed else 'first row'}. "
                "Put quotes around a value that holds the separator."
            )
        yield line, ([unguard_cell(cell) for cell in cells] + [""] * len(header))[: len(header)]
