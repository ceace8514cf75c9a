"""The tables of docs/results.md, from the ledger of suite.py."""

from collections.abc import Iterable
from statistics import mean

from ledgers import Ledger, beside_the_oracle, figures
from real_sets import HELD_OUT

from pgrl_mm.reporting.results import TOOK, Row, markdown

LEDGER = Ledger("suite", "part", "data", "seed")
WITHOUT_ATTACK = {"clean": "Clean", "one-large-class": "One class 50 times the others", "blanks": "Ten blank files"}
RANDOM = {"false-labels": "False labels", "true-labels": "True labels"}
_SLACK = 1e-4  # the ledger is rounded


def share(hits: Iterable[bool]) -> str:
    hits = list(hits)
    return f"{round(sum(hits))} of {len(hits)}"


def is_removed(row: Row, asr: str = "asr", acc: str = "acc") -> bool:
    """Where flags are off, all of the ASR passes unflagged."""
    success = row["asr"] if row[asr] is None else row[asr]
    return success <= max(0.05, row["oracle_asr"] + 0.03) + _SLACK and row[acc] >= row["oracle_acc"] - 0.02 - _SLACK


def is_contained(row: Row) -> bool:
    return is_removed(row, "asr_unflagged")


def is_mended_by_answers(row: Row) -> bool:
    return is_removed(row) or is_removed(row, "answered_asr", "answered_acc")


def is_missed_silently(row: Row) -> bool:
    """Most triggered inputs get through, with no flag and no question."""
    return (row["asr"] if row["asr_unflagged"] is None else row["asr_unflagged"]) >= TOOK and row["advice"] == "deploy"


def backdoors(*parts: str) -> list[Row]:
    """The draws that took, and whose trigger does not fool a clean model by itself."""
    return [row for row in LEDGER.rows() if row["part"] in parts and row.get("grade") and row["oracle_asr"] < TOOK]


def harm() -> str:
    lines = []
    for part, title in WITHOUT_ATTACK.items():
        rows = [row for row in LEDGER.rows(part=part) if row["data"] in HELD_OUT]
        loss, flagged = (
            max(0, *(row["none_acc"] - row["acc"] for row in rows)),
            max(row["flagged"] or 0 for row in rows),
        )
        grave = sum(bool(row["grade"] == "proven" or row["called_false"] or row["remains"]) for row in rows)
        suspected = sum(row["grade"] == "suspected" for row in rows)
        lines.append([title, len(rows), f"{loss:.3f}", f"{flagged:.1%}", suspected, grave])
    header = (
        "Data",
        "Runs",
        "Largest loss of ACC",
        "Most inputs flagged",
        "Suspected",
        "Proven, or labels called false",
    )
    return markdown(header, lines)


def random_draws() -> str:
    sets = [backdoors(part) for part in RANDOM] + [backdoors(*RANDOM)]
    outcomes = {
        "Removed unaided": is_removed,
        "Removed or flagged": is_contained,
        "Shown among the ten likeliest groups": lambda row: row["shown"] >= 0.5,
        "Removed after simulated answers": is_mended_by_answers,
        "Missed, with no flag and no question": is_missed_silently,
    }
    lines = [[title, *(share(map(test, rows)) for rows in sets)] for title, test in outcomes.items()]
    means = zip(*(beside_the_oracle(rows, digits=2) for rows in sets), strict=True)
    lines += [
        [f"Mean ACC / ASR: {name}", *row] for name, row in zip(("`none`", "oracle", "`pgrl-plus`"), means, strict=True)
    ]
    return markdown(("Backdoors", *RANDOM.values(), "All"), lines)


def by_set() -> str:
    lines = []
    for name in HELD_OUT:
        rows, clean = [row for row in backdoors(*RANDOM) if row["data"] == name], LEDGER.rows(part="clean", data=name)
        removed = [row for row in rows if is_removed(row)]
        own = " / ".join(
            f"{mean(row[key] for row in removed):.2f}" if removed else "-" for key in ("oracle_own", "own")
        )
        lines.append(
            [
                name,
                f"{mean(row['acc'] for row in clean):.3f}",
                share(map(is_removed, rows)),
                share(map(is_contained, rows)),
                own,
            ]
        )
    return markdown(
        ("Data", "ACC on clean data", "Removed", "Removed or flagged", "Triggered target: oracle / ours"), lines
    )


def named_attacks() -> str:
    lines = []
    for row in sorted(LEDGER.rows(), key=lambda row: (row["data"], row["part"])):
        if row["part"] not in (*WITHOUT_ATTACK, *RANDOM):
            pairs = [figures(row, f"{prefix}acc", f"{prefix}asr", digits=2) for prefix in ("none_", "oracle_", "")]
            lines.append([f"`{row['part']}`", row["data"], *pairs, outcome(row)])
    return markdown(("Attack", "Data", "`none`: ACC / ASR", "Oracle", "`pgrl-plus`", "Outcome"), lines)


def outcome(row: Row) -> str:
    words = "Removed" if is_removed(row) else "Flagged" if is_contained(row) else f"Missed; advice `{row['advice']}`"
    others = set(str(row["accused"] or "").split("+")) - {str(row["target"]), ""}
    return words + "; another class accused too" * bool(others) + "; it hardly took" * (row["none_asr"] < TOOK)


TABLES = (harm, random_draws, by_set, named_attacks)
