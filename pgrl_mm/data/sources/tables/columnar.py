"""Parquet and Arrow tables, which may hold the pictures or sound too, as Hugging Face's do."""

import json
import os
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

from ....errors import PgrlError, missing_extra
from ..hints import Hints
from .finder import Finder
from .records import cell_text
from .table import SEVERAL, Table
from .unpacking import Allowance, sniff, unpacked

COLUMNAR = {".parquet": "Parquet", ".arrow": "Arrow", ".arrows": "Arrow", ".ipc": "Arrow", ".feather": "Arrow"}
SHARD = re.compile(r"(.*?)[-_.]?(\d{1,9})-of-(\d{1,9})(-[0-9a-f]+)?")
_ODD_JSON = (OSError, LookupError, ValueError, TypeError, AttributeError, RecursionError)
_ROWS_AT_ONCE = 64
_BYTES_OF_ANY_ROW = 64
Batches = Callable[[str], Iterable[Any]]  # a column's values, a few rows at a time


def read_columnar(path: Path, finder: Finder, hints: Hints) -> Table:
    kind = COLUMNAR[path.suffix.lower()]
    try:
        import pyarrow
    except ImportError:
        raise missing_extra(f"The {kind} file {path}", "pyarrow") from None
    try:
        with path.open("rb") as stream:
            allowance = Allowance(path)
            schema, batches = _open_parquet(stream, allowance) if kind == "Parquet" else _open_arrow(stream)
            return _read(path, schema, batches, allowance)
    except MemoryError:
        raise
    except (pyarrow.ArrowException, OSError) as error:
        raise PgrlError(
            f"Cannot read {path} as {kind}: {str(error).rstrip('.')}. "
            "Download it again; a clone made without Git LFS holds only a pointer to it."
        ) from None


def is_stale_cache(table: Path) -> bool:
    """Whether this is an Arrow file that Hugging Face's `save_to_disk` does not list: the cache of a later step."""
    with suppress(*_ODD_JSON):
        return table.suffix == ".arrow" and {"filename": table.name} not in _beside(table, "state.json")["_data_files"]
    return False


def _beside(table: Path, name: str) -> Any:
    return json.loads(table.with_name(name).read_bytes())


def _class_names(table: Path, metadata: dict[bytes, bytes]) -> dict[str, dict[str, str]]:
    """For each column of class numbers or lists of them, the name of each number. -1 means none."""
    with suppress(*_ODD_JSON):
        own = metadata.get(b"huggingface")
        features = (json.loads(own)["info"] if own else _beside(table, "dataset_info.json"))["features"]
        kinds = {
            name: kind[0] if isinstance(kind, list) else kind.get("feature", kind) for name, kind in features.items()
        }
        return {
            column: {str(number): str(name) for number, name in enumerate(kind["names"])} | {"-1": ""}
            for column, kind in kinds.items()
            if "names" in kind
        }
    return {}


def _open_parquet(stream: BinaryIO, allowance: Allowance) -> tuple[Any, Batches]:
    from pyarrow.parquet import ParquetFile

    file = ParquetFile(stream)
    groups = [file.metadata.row_group(number).total_byte_size for number in range(file.num_row_groups)]
    if sum(groups) > allowance.limit:
        raise allowance.exceeded()
    allowance.spend(file.metadata.num_rows * _BYTES_OF_ANY_ROW)
    # One value may fill a group, and stand for every row of it.
    rows = min(_ROWS_AT_ONCE, allowance.limit // max([1, *groups]))
    return file.schema_arrow, lambda name: (batch.column(0) for batch in file.iter_batches(rows, columns=[name]))


def _open_arrow(stream: BinaryIO) -> tuple[Any, Batches]:
    from pyarrow import ipc

    has_index = stream.read(6) == b"ARROW1"

    def opened() -> Any:
        stream.seek(0)
        return ipc.open_file(stream) if has_index else ipc.open_stream(stream)

    def batches(name: str) -> Iterator[Any]:
        reader = opened()
        for batch in map(reader.get_batch, range(reader.num_record_batches)) if has_index else reader:
            yield from (batch.column(name).slice(row, _ROWS_AT_ONCE) for row in range(0, len(batch), _ROWS_AT_ONCE))

    return opened().schema, batches


def _read(path: Path, schema: Any, batches: Batches, allowance: Allowance) -> Table:
    def values(name: str) -> Iterator[Any]:
        return (value for batch in batches(name) for value in _python_values(batch))

    table, columns = Table(path, list(schema.names), [], "row"), []
    class_names = _class_names(path, schema.metadata or {})
    for index, column in enumerate(schema):
        if _holds_samples(column, values(column.name)):
            cells = unpacked(path, column.name, values(column.name), allowance)
            # Hugging Face may also keep only the paths in such a column.
            table.embedded += [index] if any(map(os.path.isabs, cells)) else []
        else:
            cells = []
            for cell in map(cell_text, values(column.name)):
                allowance.spend(len(cell) + 1)
                cells.append(cell)
        if names := class_names.get(column.name):
            cells = [SEVERAL.join(names.get(number, number) for number in cell.split(SEVERAL)) for cell in cells]
            table.class_columns.append(index)
        columns.append(cells)
    rows = enumerate(zip(*columns, strict=True), start=1)
    table.rows = [(number, list(cells)) for number, cells in rows if any(cells)]
    return table


def _python_values(batch: Any) -> list[Any]:
    """Some types have none, such as nanoseconds without pandas. They are text then, or else empty."""
    with suppress(ValueError, OverflowError, LookupError, ImportError, NotImplementedError):
        return batch.to_pylist()
    with suppress(ValueError, NotImplementedError):
        return batch.cast("string").to_pylist()
    return [None] * len(batch)


def _holds_samples(column: Any, values: Iterator[Any]) -> bool:
    from pyarrow import types

    if types.is_struct(column.type):
        fields = {field.name for field in column.type}
        return "bytes" in fields or {"array", "sampling_rate"} <= fields
    if types.is_binary(column.type) or types.is_large_binary(column.type) or types.is_binary_view(column.type):
        return bool(sniff(next(filter(None, values), b"")))
    return False
