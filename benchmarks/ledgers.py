"""The committed results, by grid."""

from collections.abc import Iterator
from pathlib import Path

from pgrl_mm.reporting.results import Cell, Row, read_results, spread

GRIDS = {path.parent.name: read_results(path) for path in sorted(Path(__file__).parent.glob("results/*/results.csv"))}


def finished(prefix: str, defense: str) -> Iterator[tuple[str, Cell, dict[Cell, Row]]]:
    """A defence's cells in the grids whose names start so, with the rest of the name and the grid."""
    for name, grid in GRIDS.items():
        for cell, row in grid.items() if name.startswith(prefix) else ():
            if cell.defense == defense and row["status"] != "failed":
                yield name.removeprefix(prefix), cell, grid


def asr_goal(row: Row) -> float:
    by_error = row["clean_model_asr"] or 0
    return by_error + 0.03 if by_error > 0.02 else 0.05


def figures(row: Row | None, *keys: str, digits: int = 3) -> str:
    if row is None:
        return "not run"
    return " / ".join(spread([row[key]], digits) for key in keys) if any(row[k] is not None for k in keys) else "-"
