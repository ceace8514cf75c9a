"""The tables of docs/pgrl.md."""

from collections.abc import Iterator

from ledgers import GRIDS, figures

from pgrl_mm.reporting.results import Cell, Row, markdown, relative_time

# The data's name, the start of its grids' names, and the ACC that may be lost.
REGIMES = (
    ("Speech Commands", "pgrl-ultrasonic", 0.025),
    ("Digits", "pgrl-digits", 0.025),
    ("TrashNet", "pgrl-photographs", 0.03),
)
_MOST_ASR = 0.05


def _runs(prefix: str, defense: str) -> Iterator[tuple[Cell, Row, float | None]]:
    for name, grid in GRIDS.items():
        for cell, row in grid.items() if name.startswith(prefix) else ():
            if cell.defense == defense and row["status"] != "failed":
                yield cell, row, relative_time(row, grid)


def _bold_if(missed: bool, value: float) -> str:
    return f"**{value:.3f}**" if missed else f"{value:.3f}"


def pgrl_runs() -> str:
    lines = []
    for data, prefix, tolerance in REGIMES:
        for cell, row, time in sorted(_runs(prefix, "pgrl"), key=lambda run: (-run[0].poison_rate, run[0].seed)):
            acc = _bold_if(row["acc"] < row["undefended_acc"] - tolerance - 1e-9, row["acc"])
            asr = _bold_if(row["asr"] > _MOST_ASR, row["asr"])
            case = [f"{data}, `{cell.attack}`", f"{cell.poison_rate:g}", row["target"], cell.seed]
            undefended = figures(row, "undefended_acc", "undefended_asr")
            lines.append([*case, undefended, f"{acc} / {asr}", figures(row, "tpr", "fpr"), f"{time:.1f}"])
    header = (
        "Data and attack",
        "Rate",
        "Target",
        "Seed",
        "`none`: ACC / ASR",
        "`pgrl`: ACC / ASR",
        "TPR / FPR",
        "Time × `none`",
    )
    return markdown(header, lines)


TABLES = (pgrl_runs,)
