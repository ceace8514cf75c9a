"""The committed results: grids that `pgrl-mm benchmark` wrote, and one ledger for each other script."""

import tempfile
from pathlib import Path
from typing import Any

from filelock import FileLock

from pgrl_mm.reporting.results import Row, read_results, spread
from pgrl_mm.text import read_table, write_table

RECORDS = Path(__file__).parent / "records"
GRIDS = {path.parent.name: read_results(path) for path in sorted(RECORDS.glob("*/results.csv"))}


class Ledger:
    """One row for each measurement, which the `keys` name. Several processes may add to it."""

    def __init__(self, name: str, *keys: str) -> None:
        self._path, self._keys = RECORDS / f"{name}.csv", keys

    def rows(self, **wanted: Any) -> list[Row]:
        """Figures come as numbers, and empty cells as None."""
        rows = ({key: _parsed(cell) for key, cell in row.items()} for row in self._cells())
        return [row for row in rows if all(row[key] == value for key, value in wanted.items())]

    def has(self, *values: Any) -> bool:
        return bool(self.rows(**{key: _parsed(str(value)) for key, value in zip(self._keys, values, strict=True)}))

    def add(self, *values: Any, **figures: Any) -> None:
        row = dict(zip(self._keys, values, strict=True))
        row |= {key: round(value, 5) if isinstance(value, float) else value for key, value in figures.items()}
        self.extend([row])

    def extend(self, more: list[Row]) -> None:
        with FileLock(Path(tempfile.gettempdir(), f"pgrl-mm-{self._path.stem}.lock")):
            rows = [*self.rows(), *more]
            write_table(self._path, list(dict.fromkeys(key for each in rows for key in each)), rows)

    def _cells(self) -> list[dict[str, str]]:
        return [row for _, row in read_table(self._path, self._keys)] if self._path.exists() else []


def _parsed(cell: str) -> Any:
    for kind in (int, float):
        try:
            return kind(cell)
        except ValueError:
            continue
    return cell or None


def asr_goal(row: Row) -> float:
    by_error = row["clean_model_asr"] or 0
    return by_error + 0.03 if by_error > 0.02 else 0.05


def figures(row: Row | None, *keys: str, digits: int = 3) -> str:
    if row is None:
        return "not run"
    return " / ".join(spread([row[key]], digits) for key in keys) if any(row[k] is not None for k in keys) else "-"
