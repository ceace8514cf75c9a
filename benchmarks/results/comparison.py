"""The table and the plot of docs/comparison.md."""

from collections.abc import Iterator
from pathlib import Path
from statistics import mean, median

from benchmarks.ledgers import GRIDS, asr_goal
from pgrl_mm.reporting import publishing
from pgrl_mm.reporting.results import Cell, Row, markdown

CASES = [
    ("cifar10", "pattern", 0.05),
    ("cifar10", "adap-blend", 0.05),
    ("cifar10", "freq", 0.05),
    ("cifar10", "pattern", 0.003),
    ("speech-commands", "ultrasonic", 0.05),
    ("speech-commands", "ultrasonic", 0.003),
    ("speech-commands", "adap-tone", 0.05),
]
# Every defence in the comparison, with its hours of training in the PGRL paper.
PAPER_HOURS = {
    "none": 3.8,
    "abl": 4.6,
    "asd": 8.4,
    "cbd": 4.1,
    "pipd": 4.7,
    "esti": 4.8,
    "dbd": 9.2,
    "ebd": 4.2,
    "vab": 4.9,
}
_USABLE_SHARE = 0.5  # of the undefended ACC: a wrecked model has no backdoor either


def _row(grid: str, attack: str, rate: float, defense: str) -> Row | None:
    row = GRIDS.get(grid, {}).get(Cell(attack, rate, defense, 0))
    return row if row and row["status"] != "failed" else None


def _rows(defense: str, grid: str | None = None) -> Iterator[Row | None]:
    return (_row(*case, defense) for case in CASES if grid in (None, case[0]))


def _is_defended(row: Row) -> bool:
    return bool(row["asr"] <= asr_goal(row) and row["acc"] >= _USABLE_SHARE * row["undefended_acc"])


def overview() -> str:
    lines = []
    for name, hours in PAPER_HOURS.items():
        rows = [row for row in _rows(name) if row]
        lines.append(
            [
                f"`{name}`",
                f"{sum(map(_is_defended, rows))} of {len(rows)}",
                f"{mean(row['undefended_acc'] - row['acc'] for row in rows):z.3f}",
                *(_time_ratio(name, grid) for grid in ("cifar10", "speech-commands")),
                f"{hours / PAPER_HOURS['none']:.1f}",
            ]
        )
    return markdown(
        ("Defence", "Cases defended", "Mean ACC lost", "Time, CIFAR-10", "Time, audio", "Time, paper"), lines
    )


def _time_ratio(defense: str, grid: str) -> str:
    own, plain = ([row["train_cpu_seconds"] for row in _rows(name, grid) if row] for name in (defense, "none"))
    return f"{median(own) / median(plain):.1f}" if own else "-"


def plot(path: Path) -> None:
    panels = {
        "{} {} {:g}".format(*case): {name: [row] for name in PAPER_HOURS if (row := _row(*case, name))}
        for case in CASES
    }
    publishing.plot(panels, path)


TABLES = (overview,)
