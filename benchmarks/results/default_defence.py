"""The tables of docs/results.md, from the ledger of suite.py."""

from collections.abc import Iterable
from statistics import mean

from benchmarks.ledgers import Ledger
from benchmarks.real_sets import HELD_OUT
from pgrl_mm.reporting.results import TOOK, Row, markdown

LEDGER = Ledger("suite", "part", "data", "seed")
CLEAN, ONE_SOURCE = ("clean", "2-classes", "3-classes", "skewed", "blanks"), ("clean", "2-classes", "3-classes")
_DEFENDED = {
    "alone": "`pgrl-plus`, no trusted samples",
    "trusted": "`pgrl-plus`, ten trusted a class",
    "narrow": "`pgrl-plus`, ten from one source",
    "pgrl": "`pgrl` (frozen variant), ten trusted a class",
}
_SLACK = 1e-4  # the ledger is rounded


def share(hits: Iterable[bool]) -> str:
    hits = list(hits)
    return f"{round(sum(hits))} of {len(hits)}"


def is_removed(row: Row, run: str) -> bool:
    ended = row[f"{run}_asr"] <= max(0.05, row["oracle_asr"] + 0.03) + _SLACK
    return ended and row[f"{run}_acc"] >= row["oracle_acc"] - 0.02 - _SLACK


def backdoors() -> list[Row]:
    """The draws that took, and whose trigger does not fool a clean model by itself."""
    rows = (row for row in LEDGER.rows() if row["data"] in HELD_OUT and row["part"] == "backdoor")
    return [row for row in rows if row.get("alone_advice")]


def _means(rows: list[Row], run: str) -> str:
    return " / ".join(f"{mean(row[f'{run}_{key}'] for row in rows):.3f}" for key in ("acc", "asr"))


def _outcomes(rows: list[Row], runs: Iterable[str]) -> str:
    lines = [[title, "", "", "", _means(rows, run)] for run, title in (("none", "No defence"), ("oracle", "Oracle"))]
    for run in runs:
        removed = (share(is_removed(row, run) for row in rows if row["true_labels"] == true) for true in (0, 1))
        passed = share(row[f"{run}_asr"] >= TOOK and row.get(f"{run}_advice") == "deploy" for row in rows)
        lines.append([_DEFENDED[run], *removed, "no advice" if run == "pgrl" else passed, _means(rows, run)])
    header = "Defence", "Removed: false labels", "Removed: true labels", "Works, and gets `deploy`", "Mean ACC / ASR"
    return markdown(header, lines)


def unseen_backdoors() -> str:
    return _outcomes(backdoors(), ("alone", "trusted", "pgrl"))


def by_set() -> str:
    groups = {name: [row for row in backdoors() if row["data"] == name] for name in HELD_OUT}
    runs = "alone", "trusted", "pgrl"
    lines = [[name, *(share(is_removed(row, run) for row in rows) for run in runs)] for name, rows in groups.items()]
    return markdown(("Removed", *(_DEFENDED[run] for run in runs)), lines)


def harm() -> str:
    lines = []
    for run, title in _DEFENDED.items():
        rows = [
            row for row in LEDGER.rows() if row["data"] in HELD_OUT and row["part"] in CLEAN and row.get(f"{run}_acc")
        ]
        losses = [row["none_acc"] - row[f"{run}_acc"] for row in rows]
        harmed = sum(loss > max(0.01, 2 / row["tests"]) + _SLACK for loss, row in zip(losses, rows, strict=True))
        advice = [row.get(f"{run}_advice") for row in rows]
        acted = sum(row[f"{run}_suspects"] > 0 for row in rows)
        asked = ["no advice"] * 2 if run == "pgrl" else [advice.count("review"), advice.count("stop")]
        lines.append([title, len(rows), acted, f"{max(0, *losses):.3f}", harmed, *asked])
    return markdown(("Defence", "Runs", "With suspects", "Largest loss of ACC", "Harmed", "`review`", "`stop`"), lines)


TABLES = (harm, unseen_backdoors, by_set)
