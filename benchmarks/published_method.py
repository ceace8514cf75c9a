"""The tables of docs/pgrl.md."""

from statistics import mean

from ledgers import Ledger, figures, finished

from pgrl_mm.reporting.results import Row, markdown

LEDGER = Ledger("pgrl", "data", "attack", "seed", "defense", "backbone")
_OUTCOME = ("`none`: ACC / ASR", "ACC", "ASR at each seed")
# The row's name, the start of its grids' names, and the defence.
ABLATIONS = (
    ("Strong: PGRL", "pgrl-ultrasonic", "pgrl"),
    ("Strong: LCV alone", "pgrl-ultrasonic", "lcv"),
    ("Strong: FDE alone", "pgrl-ultrasonic", "fde"),
    ("Weak: LCV alone", "pgrl-ablation-weak", "lcv"),
    ("Weak: FDE alone", "pgrl-ablation-weak", "fde"),
    ("Strong: no transport", "pgrl-ablation-no-transport", "pgrl"),
    ("Strong: `first_maps=false`", "pgrl-ablation-last-maps", "pgrl"),
    ("Strong: 3 trusted per class", "pgrl-ablation-trusted-3", "pgrl"),
    ("Strong: 1 trusted per class", "pgrl-ablation-trusted-1", "pgrl"),
)


def _outcome(rows: list[Row]) -> list[str]:
    means = {key: mean(row[key] for row in rows) for key in ("undefended_acc", "undefended_asr", "acc")}
    each = ", ".join(figures(row, "asr") for row in rows)
    return [figures(means, "undefended_acc", "undefended_asr"), figures(means, "acc"), each]


def ablations() -> str:
    lines = []
    for name, prefix, defense in ABLATIONS:
        runs = sorted(finished(prefix, defense), key=lambda run: run[1].seed)
        rows = [grid[cell] for _, cell, grid in runs if cell.poison_rate >= 0.01]
        if rows:
            lines.append([name, *_outcome(rows)])
    return markdown(("Backdoor and variant", *_OUTCOME), lines)


def on_hub_models() -> str:
    lines, rows = [], [row for row in LEDGER.rows(defense="pgrl") if "@" not in row["backbone"]]
    cases = dict.fromkeys((row["data"], row["attack"], row["backbone"]) for row in rows)
    for data, attack, backbone in sorted(cases, key=lambda case: (case[1] == "none", case[0])):
        some = LEDGER.rows(defense="pgrl", data=data, attack=attack, backbone=backbone)
        keys = ("none_acc", "none_asr", "acc", "fpr")
        means = {key: None if some[0][key] is None else mean(row[key] for row in some) for key in keys}
        worst = {"acc": min(row["acc"] for row in some), "asr": max((row["asr"] or 0) for row in some)}
        pair = ("acc",) if attack == "none" else ("acc", "asr")
        cells = figures(means, *(f"none_{key}" for key in pair)), figures(means, "acc"), figures(worst, *pair)
        name = f"{data}, `{attack}`" + (f", `{backbone}`" if backbone != "default" else "")
        lines.append([name, len(some), *cells, figures(means, "fpr")])
    return markdown(("Case", "Seeds", "`none`: ACC / ASR", "Mean ACC", "Worst ACC / ASR", "FPR"), lines)


def each_part() -> str:
    lines, keys, defenses = [], ("data", "attack", "seed", "backbone"), ("lcv", "fde", "pgrl")
    for row in sorted(LEDGER.rows(defense="lcv"), key=lambda row: [row[key] for key in keys]):
        runs = {run["defense"]: run for run in LEDGER.rows(**{key: row[key] for key in keys})}
        name = f"{row['data']}, `{row['attack']}`", f"`{row['network']}`", row["backbone"].partition("@")[2] or 0
        lines.append(
            [*name, figures(row, "none_acc", "none_asr"), *(figures(runs.get(one), "acc", "asr") for one in defenses)]
        )
    return markdown(("Case", "Network", "`fine_tune`", "`none`: ACC / ASR", *(f"`{one}`" for one in defenses)), lines)


TABLES = (on_hub_models, each_part, ablations)
