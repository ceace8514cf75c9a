"""Reading suspects.csv, also after a person has edited it in a spreadsheet."""

from pathlib import Path
from typing import Any

from ..errors import PgrlError
from ..text import guard_cell, read_table, tidy, unguard_cell

UNDECIDED = "kept: its group is undecided"  # the reason of such a sample
_ANSWERS = {
    **dict.fromkeys(("1", "1.0", "1,0", "1.00", "1,00", "true", "yes", "y"), True),
    **dict.fromkeys(("0", "0.0", "0,0", "0.00", "0,00", "false", "no", "n"), False),
}


def read_suspects(path: Path, encoding: str | None = None) -> list[dict[str, Any]]:
    rows = []
    for line, row in read_table(path, ("path", "suspect"), encoding=encoding):
        answer = tidy(row["suspect"]).casefold()
        if answer not in _ANSWERS:
            raise PgrlError(f"{path}, line {line}: suspect must be 0 or 1, but is {row['suspect']!r}.")
        rows.append(
            {
                "path": row["path"],
                "label": row.get("label", ""),
                "suspect": _ANSWERS[answer],
                "score": _number(row.get("score", "")),
                "reason": row.get("reason", ""),
                "predicted": row.get("predicted", ""),
            }
            | ({"row": int(row["row"])} if row.get("row", "").isdecimal() else {})
        )
    return rows


def path_key(path: str) -> str:
    """A path as it comes back from suspects.csv, through whatever saved it last."""
    return tidy(unguard_cell(guard_cell(path))).replace("\\", "/")


def _number(cell: str) -> float | None:
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return None
