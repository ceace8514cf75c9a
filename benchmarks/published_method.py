"""The tables of docs/pgrl.md."""

from statistics import mean

from ledgers import figures, finished

from pgrl_mm.reporting.results import markdown, relative_time

# The data's name, the start of its grids' names, and the ACC that may be lost.
REGIMES = (
    ("Speech Commands", "pgrl-ultrasonic", 0.025),
    ("Digits", "pgrl-digits", 0.025),
    ("TrashNet", "pgrl-photographs", 0.03),
)
# The row's name, the start of its grids' names, and the defence.
ABLATIONS = (
    ("Strong: the whole method", "pgrl-ultrasonic", "pgrl"),
    ("Strong: LCV alone", "pgrl-ultrasonic", "lcv"),
    ("Strong: FDE alone", "pgrl-ultrasonic", "fde"),
    ("Weak: LCV alone", "pgrl-ablation-weak", "lcv"),
    ("Weak: FDE alone", "pgrl-ablation-weak", "fde"),
    ("Strong: no transport", "pgrl-ablation-no-transport", "pgrl"),
    ("Strong: `first_maps=false`", "pgrl-ablation-last-maps", "pgrl"),
    ("Strong: 3 trusted per class", "pgrl-ablation-trusted-3", "pgrl"),
    ("Strong: 1 trusted per class", "pgrl-ablation-trusted-1", "pgrl"),
)
_MOST_ASR = 0.05


def _bold_if(missed: bool, value: float) -> str:
    return f"**{value:.3f}**" if missed else f"{value:.3f}"


def pgrl_runs() -> str:
    lines = []
    for data, prefix, tolerance in REGIMES:
        for _, cell, grid in sorted(finished(prefix, "pgrl"), key=lambda run: (-run[1].poison_rate, run[1].seed)):
            row, time = grid[cell], relative_time(grid[cell], grid)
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


def ablations() -> str:
    lines = []
    for name, prefix, defense in ABLATIONS:
        runs = sorted(finished(prefix, defense), key=lambda run: run[1].seed)
        rows = [grid[cell] for _, cell, grid in runs if cell.poison_rate >= 0.01]
        if rows:
            means = {key: mean(row[key] for row in rows) for key in ("undefended_acc", "undefended_asr", "acc", "tpr")}
            undefended, each = figures(means, "undefended_acc", "undefended_asr"), (figures(row, "asr") for row in rows)
            lines.append([name, undefended, figures(means, "acc"), ", ".join(each), figures(means, "tpr", digits=2)])
    return markdown(("Backdoor and variant", "`none`: ACC / ASR", "ACC", "ASR at each seed", "TPR"), lines)


TABLES = (pgrl_runs, ablations)
