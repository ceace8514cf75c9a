"""The committed results, by grid."""

from pathlib import Path

from pgrl_mm.reporting.results import Row, read_results, spread

GRIDS = {path.parent.name: read_results(path) for path in sorted(Path(__file__).parent.glob("results/*/results.csv"))}


def asr_goal(row: Row) -> float:
    by_error = row["clean_model_asr"] or 0
    return by_error + 0.03 if by_error > 0.02 else 0.05


def figures(row: Row | None, *keys: str, digits: int = 3) -> str:
    if row is None:
        return "not run"
    return " / ".join(spread([row[key]], digits) for key in keys) if any(row[k] is not None for k in keys) else "-"
