"""JSON Lines, and JSON that holds a list of records or maps file names to labels."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any

from ....errors import PgrlError
from ....text import HEADER_SEARCH_ROWS, column_key, read_text
from ..rows import Hints
from .exports import flattened_answer, read_export
from .finder import Finder
from .table import SEVERAL, NotATableError, Table, WholeNumber


def read_records(path: Path, finder: Finder, hints: Hints) -> Table:
    text = read_text(path, hints.encoding)
    whole, fault = None, ""
    if path.suffix.lower() in (".json", ".labels") or text.lstrip().startswith("["):
        try:
            document = json.loads(text, parse_int=WholeNumber)
        except (ValueError, RecursionError) as error:
            fault = str(error)
        else:
            if table := read_export(path, document):
                return table
            whole = _records_in(document)
    records = _lines(path, text) if whole is None else list(enumerate(whole, start=1))
    # A lone line is no JSON Lines, but a whole document with something around it.
    if fault and (len(records) == 1 or (not records and text.lstrip().startswith(("{", "[")))):
        raise PgrlError(f"{path} is not valid JSON: {fault}. Mend it, or export it again.")
    if not records:
        raise NotATableError(f'{path} holds no records such as {{"file_name": "1.png", "label": "cat"}}.')
    header = list({column_key(name): name for _, record in reversed(records) for name in record}.values())
    keys, rows = [column_key(name) for name in header], []
    for number, record in records:
        cells = {column_key(name): cell_text(value) for name, value in record.items()}
        if any(cells.values()):
            rows.append((number, [cells.get(key, "") for key in keys]))
    return Table(path, header, rows, "line" if whole is None else "record")


def cell_text(value: Any) -> str:
    if isinstance(value, dict):
        return cell_text(value.get("path")) or flattened_answer(value)
    if isinstance(value, list):
        return SEVERAL.join(map(cell_text, value))
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    if isinstance(value, float) and (value.is_integer() or value != value):
        return f"{value:.0f}".replace("nan", "")
    return "" if value is None else str(value)


def _records_in(content: Any) -> list[dict[str, Any]]:
    if isinstance(content, dict):
        lists = [value for value in content.values() if isinstance(value, list) and value]
        if len(lists) == 1 and isinstance(lists[0][0], dict):
            content = lists[0]
        else:
            content = [{"id": k} | (v if isinstance(v, dict) else {"label": v}) for k, v in content.items()]
    return [record for record in content if isinstance(record, dict)] if isinstance(content, list) else []


def _lines(path: Path, text: str) -> list[tuple[int, dict[str, Any]]]:
    records: list[tuple[int, dict[str, Any]]] = []
    for number, line in enumerate(text.replace("\r\n", "\n").replace("\r", "\n").split("\n"), start=1):
        record = None
        with suppress(ValueError, RecursionError):
            record = json.loads(line.strip().strip("\0\ufeff").rstrip(","), parse_int=str)
        if isinstance(record, dict):
            records.append((number, record))
        elif line.strip(" \t\0,;[]") and (records or line.lstrip().startswith('{"')):
            raise PgrlError(f"{path}, line {number}, is not a JSON object. Mend or delete the line.")
        elif number > HEADER_SEARCH_ROWS and not records:
            break
    return records
