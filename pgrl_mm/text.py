"""Text and tables as people and spreadsheets save them, and CSV that a spreadsheet cannot execute."""

import codecs
import csv
import io
import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import IO, Any

from .errors import PgrlError
from .files import atomic_path

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Leading apostrophes count too, so that a name that already looks guarded survives the round trip.
_FORMULA = re.compile(r"'*(\s*[=+\-@]|[\t\r\n])")
_HEADER_SEARCH_ROWS = 20


def read_text(path: Path, encoding: str | None = None, cure: str = "Save it as UTF-8 (CSV UTF-8).") -> str:
    try:
        content = path.read_bytes()
    except OSError as error:
        raise PgrlError(f"Cannot read {path}: {error.strerror}.") from None
    encoding = _marked_encoding(content) or encoding or "utf-8"
    try:
        return content.decode(encoding).lstrip("\ufeff").rstrip("\x1a")
    except LookupError:
        raise PgrlError(f"Unknown encoding {encoding!r}. Try 'cp1252' or 'utf-8'.") from None
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise PgrlError(f"{path}, line {line}, is not {encoding} text. {cure}") from None


def _marked_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    head = content[:200]
    if head.count(0) > len(head) // 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return None


def tidy(name: str) -> str:
    """One spelling for a name that macOS, Windows and spreadsheets each store differently."""
    return unicodedata.normalize("NFC", name).replace("\xa0", " ").strip("\0\u200b\ufeff").strip()


def printable(text: str) -> str:
    """Text that cannot drive a terminal or break an encoder."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)


def guard_cell(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    # A file name that is not UTF-8 arrives with surrogates, which no encoder accepts.
    value = value.encode("utf-8", "backslashreplace").decode()
    return f"'{value}" if _FORMULA.match(value) else value


def unguard_cell(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def write_rows(stream: IO[str], columns: Sequence[str], rows: Iterable[Mapping[str, Any]]) -> None:
    plain = csv.writer(stream, lineterminator="\n")
    quoted = csv.writer(stream, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    plain.writerow(columns)
    for row in rows:
        cells = [guard_cell(row.get(column)) for column in columns]
        # Where spreadsheets split on semicolons, a bare "a;=b" would start a formula cell.
        risky = any(isinstance(cell, str) and re.search("[;\t\r]", cell) for cell in cells)
        (quoted if risky else plain).writerow(cells)


def write_table(path: Path, columns: Sequence[str], rows: Iterable[Mapping[str, Any]]) -> None:
    with atomic_path(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as stream:
        write_rows(stream, columns, rows)


def read_table(
    path: Path, required: Sequence[str], aliases: Mapping[str, str] | None = None, encoding: str | None = None
) -> Iterator[tuple[int, dict[str, str]]]:
    """Yield (line number, cells by column). Cells stay text, so `01` and `NA` are labels like any other."""
    cure = "Save it as UTF-8 (CSV UTF-8), or name its code page, such as --set encoding=cp1252."
    text = read_text(path, encoding, cure)
    for delimiter in ",;\t|":
        reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True, strict=False)
        try:
            header = _find_header(reader, required, aliases or {})
            if header:
                yield from _read_body(path, reader, header, required)
                return
        except csv.Error as error:
            raise PgrlError(f"{path}, line {reader.line_num}: {error}. Is a quote left open?") from None
    raise PgrlError(f"{path} needs a header row with the columns {' and '.join(required)}.")


def _find_header(rows: Iterator[list[str]], required: Sequence[str], aliases: Mapping[str, str]) -> list[str]:
    for _, row in zip(range(_HEADER_SEARCH_ROWS), rows, strict=False):
        names = [re.sub(r"[\s-]+", "_", tidy(cell).casefold()) for cell in row]
        names = [name if aliases.get(name) in names else aliases.get(name, name) for name in names]
        if set(required) <= set(names):
            return names
    return []


def _read_body(
    path: Path, reader: Any, header: list[str], required: Sequence[str]
) -> Iterator[tuple[int, dict[str, str]]]:
    for column in required:
        if header.count(column) > 1:
            raise PgrlError(f"{path} has more than one {column!r} column. Keep one.")
    for row in reader:
        if not any(cell.strip() for cell in row) or [tidy(cell).casefold() for cell in row] == header:
            continue
        if any(cell.strip() for cell in row[len(header) :]):
            raise PgrlError(
                f"{path}, line {reader.line_num}, has more cells than the header. "
                "Put quotes around a value that holds the separator."
            )
        cells = [unguard_cell(cell) for cell in row] + [""] * len(header)
        yield reader.line_num, dict(zip(header, cells, strict=False))
