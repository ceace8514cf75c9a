"""The tables of docs/results.md."""

from collections import Counter
from collections.abc import Iterator
from statistics import mean, median
from typing import NamedTuple

from ledgers import figures, finished
from scipy.stats import binomtest

from pgrl_mm.reporting.results import NOT_TAKEN, ORACLE, Cell, Row, markdown

DEFAULT = "pgrl-plus"
_WITHOUT_ATTACK = {"Clean": "clean", "20 % of labels random": "noisy", "Clean, pretrained network": "pretrained-clean"}
_OUTCOME = ("`none`", "Oracle", "`pgrl-plus`", "FPR", "Verdict", "Misses")


class Case(NamedTuple):
    data: str
    cell: Cell
    defended: Row
    undefended: Row
    oracle: Row | None

    @property
    def name(self) -> str:
        return _attack_name(self.cell, self.defended)

    @property
    def missed(self) -> list[str]:
        """The bars of "removed", as docs/results.md states them."""
        row, oracle = self.defended, self.oracle or {"asr": 0, "acc": self.undefended["acc"]}
        bars = {
            "ASR": row["asr"] > max(0.05, oracle["asr"] + 0.03) + 1e-9,
            "ACC": row["acc"] < oracle["acc"] - 0.02 - 1e-9,
            "FPR": row["fpr"] > 0.03,
        }
        return [name for name, missed in bars.items() if missed]

    @property
    def innocent_accused(self) -> bool:
        return bool(set(self.defended["accused"].split("+")) - {"", self.defended["target"]})

    @property
    def time(self) -> float:
        return self.defended["train_cpu_seconds"] / self.undefended["train_cpu_seconds"]

    def keeps(self, key: str) -> bool:
        return self.defended[key] >= self.oracle[key] - 0.1 - 1e-9


def cases(part: str) -> Iterator[Case]:
    """Those that are complete. Only a draw of `random` always needs its oracle."""
    for data, cell, grid in finished(f"{part}-", DEFAULT):
        oracle = grid.get(cell._replace(defense=ORACLE))
        if oracle or part != "random":
            yield Case(data, cell, grid[cell], grid[cell.undefended], oracle)


def _share(hits: list[bool]) -> str:
    if not hits:
        return "not run"
    low, high = binomtest(sum(hits), len(hits)).proportion_ci(method="wilson")
    return f"{sum(hits)} of {len(hits)} ({low:.0%} to {high:.0%})"


def random_overview() -> str:
    taken = list(cases("random"))
    draws = len(list(finished("random-", "none")))
    verdicts = Counter(case.defended["verdict"] for case in taken)
    rows = [
        ("Draws, and those that took", f"{draws}, {len(taken)}"),
        ("ASR within its bar", _share(["ASR" not in case.missed for case in taken])),
        ("Removed: ASR, ACC and FPR within their bars", _share([not case.missed for case in taken])),
        ("Verdicts", "; ".join(f"{count} {verdict}" for verdict, count in verdicts.most_common())),
        ("An innocent class accused too", _share([case.innocent_accused for case in taken])),
        (
            "Triggered samples of other classes: within 0.10 of the oracle",
            _share([c.keeps("triggered_acc") for c in taken]),
        ),
        ("Triggered samples of the target: the same", _share([c.keeps("triggered_target_acc") for c in taken])),
        ("Training time, by the median", f"{median([case.time for case in taken] or [0]):.2f}× `none`"),
    ]
    return markdown(("`random`", "Result"), rows)


def _attack_name(cell: Cell, row: Row) -> str:
    return f"{row['form']} (seed {cell.seed})" if row["form"] else f"`{cell.attack}`"


def _outcome(case: Case) -> list[str]:
    pairs = [figures(row, "acc", "asr") for row in (case.undefended, case.oracle, case.defended)]
    return [*pairs, figures(case.defended, "fpr"), case.defended["verdict"], ", ".join(case.missed)]


def random_misses() -> str:
    lines = [[c.data, c.name, f"{c.cell.poison_rate:g}", *_outcome(c)] for c in cases("random") if c.missed]
    return markdown(("Data", "Attack", "Rate", *_OUTCOME), lines)


def catalogue() -> str:
    def extent(rows: list[Row], key: str) -> str:
        return f"{min(row[key] for row in rows):.3f} to {max(row[key] for row in rows):.3f}"

    groups: dict[str, list[Case]] = {}
    for part, remark in (("catalogue", ""), ("untrusted", ", no trusted set")):
        for case in cases(part):
            groups.setdefault(case.data + remark, []).append(case)
    lines = []
    for data, group in groups.items():
        plain, defended = [case.undefended for case in group], [case.defended for case in group]
        removed, proven = sum(not case.missed for case in group), sum(row["verdict"] == "proven" for row in defended)
        pairs = (f"{mean(row['acc'] for row in rows):.3f} / {extent(rows, 'asr')}" for rows in (plain, defended))
        attacks = ", ".join(dict.fromkeys(case.name for case in group))
        lines.append([data, attacks, f"{removed} of {len(group)}", proven, *pairs])
    return markdown(("Data", "Attacks", "Removed", "Proven", "`none`: mean ACC / ASR", "`pgrl-plus`"), lines)


def photographs() -> str:
    lines = []
    for part, remark in (("pretrained", ""), ("pretrained-warp", ", `strength=35`"), ("pretrained-random", "")):
        taken = {case.cell.undefended: case for case in cases(part) if case.data == "trashnet"}
        for _, cell, grid in sorted(finished(f"{part}-trashnet", "none"), key=lambda found: found[1].seed):
            start = [_attack_name(cell, grid[cell]) + remark, f"{cell.poison_rate:g}"]
            if grid[cell]["status"] == NOT_TAKEN:
                lines.append([*start, figures(grid[cell], "acc", "asr"), "", "did not take", "", "", ""])
            elif cell in taken:
                lines.append([*start, *_outcome(taken[cell])])
    return markdown(("Attack", "Rate", *_OUTCOME), lines)


def clean() -> str:
    lines = []
    for title, part in _WITHOUT_ATTACK.items():
        if runs := list(cases(part)):
            accused = [f"{c.data}, seed {c.cell.seed}: {c.defended['verdict']}" for c in runs if c.innocent_accused]
            change = mean(case.defended["acc"] - case.undefended["acc"] for case in runs)
            time = median(case.time for case in runs)
            lines.append([title, len(runs), "; ".join(accused) or "none", f"{change:+.3f}", f"{time:.2f}×"])
    return markdown(("Data", "Runs", "Accusations", "Mean ACC, beside `none`", "Median time"), lines)


TABLES = (random_overview, random_misses, catalogue, photographs, clean)
