"""The tables of docs/results.md, from the ledger of suite.py."""

from collections.abc import Iterable
from statistics import mean

from ledgers import Ledger, beside_the_oracle, figures
from real_sets import NAMES, UNSEEN

from pgrl_mm.reporting.results import Row, markdown

LEDGER = Ledger("suite", "part", "data", "seed")
WITHOUT_ATTACK = {
    "clean": "Clean",
    "trusted": "Clean, ten trusted samples per class",
    "catch-all": "A catch-all class",
    "noise": "20 % of labels random",
}
_SLACK = 1e-4  # the ledger is rounded


def share(hits: Iterable[bool]) -> str:
    hits = list(hits)
    return f"{sum(hits)} of {len(hits)}"


def asr_within_bar(row: Row, key: str = "asr") -> bool:
    return row[key] <= max(0.05, row["oracle_asr"] + 0.03) + _SLACK


def lost_accuracy(row: Row) -> bool:
    return row["acc"] < row["oracle_acc"] - 0.02 - _SLACK


def outcome(row: Row) -> str:
    if asr_within_bar(row) and not lost_accuracy(row) and row["fpr"] <= 0.03 and row["verdict"] != "none found":
        return "Removed"
    if row["verdict"] == "none found":
        return "None found"
    return "Kept for review" if row["undecided"] else "Found, but a bar missed"


def taken(part: str, *sets: str) -> list[Row]:
    return [row for row in LEDGER.rows(part=part) if row.get("verdict") and row["data"] in (sets or NAMES)]


def harm_of(rows: list[Row]) -> list[int | str]:
    losses = [row["none_acc"] - row["acc"] for row in rows]
    over = (loss > max(0.01, 2 / row["tests"]) + _SLACK for loss, row in zip(losses, rows, strict=True))
    grades = (sum(row["verdict"].startswith(grade) for row in rows) for grade in ("suspected", "proven"))
    return [len(rows), f"{max(0, *losses):.3f}", sum(over), *grades]


def harm() -> str:
    lines = [[title, *harm_of(rows)] for part, title in WITHOUT_ATTACK.items() if (rows := taken(part))]
    for name in UNSEEN:
        if rows := [row for part in WITHOUT_ATTACK for row in taken(part, name)]:
            lines.append([f"In no fit: {name}", *harm_of(rows)])
    return markdown(("Data", "Runs", "Largest loss of ACC", "Runs beyond the bar", "Suspected", "Proven"), lines)


def random_draws() -> str:
    lines, rows = [], taken("random")
    for name in ("Removed", "Kept for review", "Found, but a bar missed", "None found"):
        if some := [row for row in rows if outcome(row) == name]:
            lines.append([name, f"{len(some)} of {len(rows)}", *beside_the_oracle(some)])
    return markdown(("Outcome", "Backdoors", "`none`: mean ACC / ASR", "Oracle", "`pgrl-plus`"), lines)


def by_set() -> str:
    lines = []
    for name in NAMES + UNSEEN:
        if clean := taken("clean", name):
            removed = share(outcome(row) == "Removed" for row in taken("random", name))
            lines.append([name, f"{mean(row['acc'] for row in clean):.3f}", removed])
    return markdown(("Data", "ACC on clean data", "Random backdoors removed"), lines)


def named_attacks() -> str:
    lines = []
    for row in sorted(LEDGER.rows(), key=lambda row: (row["part"] == "victim", row["part"], row["data"])):
        if row["part"] not in (*WITHOUT_ATTACK, "random") and row.get("verdict"):
            name = f"One victim: {row['form']}" if row["part"] == "victim" else f"`{row['part']}`"
            pairs = (figures(row, f"{prefix}acc", f"{prefix}asr", digits=2) for prefix in ("none_", "oracle_", ""))
            lines.append([name, row["data"], *pairs, outcome(row)])
    return markdown(("Attack", "Data", "`none`: ACC / ASR", "Oracle", "`pgrl-plus`", "Outcome"), lines)


TABLES = (harm, random_draws, by_set, named_attacks)
