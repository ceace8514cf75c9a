"""The tables of docs/results.md."""

from collections import Counter

from ledgers import GRIDS, asr_goal, figures

from pgrl_mm.reporting.results import NOT_TAKEN, Row, group_seeds, markdown

DEFAULT = "pgrl-plus"
# The other grids change a defence, or exist to examine a baseline.
PLAIN_GRIDS = {
    name: grid for name, grid in GRIDS.items() if not any(mark in name for mark in ("-ablation-", "-check-", "-pgrl-"))
}


def missed_goals(row: Row) -> list[str]:
    """The goals that docs/results.md states."""
    if row["attack"] == "none":
        allowed_loss, most_fpr = 0.02 if "unequal" in row["grid"] else 0.01, 0.03
    else:
        half_a_class = row["attack"] in ("freq", "sig", "combat", "lotus") and float(row["poison_rate"]) == 0.05
        allowed_loss, most_fpr = 0.03 if half_a_class else 0.02, 0.05
    checks = {
        "ACC": row["undefended_acc"] - row["acc"] > allowed_loss + 1e-9,
        "ASR": (row["asr"] or 0) > asr_goal(row),
        "TPR": row["tpr"] is not None and row["tpr"] < 0.9,
        "FPR": row["fpr"] > most_fpr,
    }
    return [name for name, missed in checks.items() if missed]


def mean_and_worst(rows: list[Row], key: str, worst: type) -> str:
    values = [row[key] for row in rows if row[key] is not None]
    if not values:
        return "-"
    return f"{sum(values) / len(values):.3f}" + (f" ({worst(values):.3f})" if len(values) > 1 else "")


def default_defence() -> str:
    lines = []
    for grid, results in PLAIN_GRIDS.items():
        for (attack, rate, defense), rows in group_seeds(results).items():
            alone = defense == "none" and not any(cell[:3] == (attack, rate, DEFAULT) for cell in results)
            if not (defense == DEFAULT or alone):
                continue
            done = [row | {"grid": grid} for row in rows if row["status"] == "done"]
            notes = [] if alone else sorted({f"**misses {goal}**" for row in done for goal in missed_goals(row)})
            notes += [
                f"{status} ({count})"
                for status, count in Counter(r["status"] for r in rows).items()
                if status != "done"
            ]
            shown = done or rows
            undefended = [mean_and_worst(shown, key, min) for key in ("undefended_acc", "undefended_asr")]
            defended = [
                mean_and_worst(shown, *pair) for pair in (("acc", min), ("asr", max), ("tpr", min), ("fpr", max))
            ]
            case = "clean" if attack == "none" else f"{attack} {rate:g}"
            by_error = mean_and_worst(shown, "clean_model_asr", max)
            lines.append(
                [
                    grid,
                    case,
                    len(shown),
                    *undefended,
                    *(["-"] * 4 if alone else defended),
                    by_error,
                    "; ".join(notes),
                ]
            )
    header = (
        "Data",
        "Case",
        "Seeds",
        "`none` ACC",
        "`none` ASR",
        "ACC",
        "ASR",
        "TPR",
        "FPR",
        "Clean model's ASR",
        "Note",
    )
    return markdown(header, lines)


def verdicts() -> str:
    counts: Counter[tuple[str, str]] = Counter()
    for results in PLAIN_GRIDS.values():
        for cell, row in results.items():
            if cell.defense == DEFAULT and row["status"] != "failed":
                kind = (
                    "Clean data"
                    if cell.attack == "none"
                    else "Attack did not take"
                    if row["status"] == NOT_TAKEN
                    else "Attack took"
                )
                targets, accused = (set(filter(None, row[key].split("+"))) for key in ("target", "accused"))
                counts[kind, "right" if targets == accused else "false" if accused - targets else "missed"] += 1
    kinds = sorted({kind for kind, _ in counts})
    rows = ([kind, *(counts[kind, outcome] for outcome in ("right", "missed", "false"))] for kind in kinds)
    return markdown(("Runs", "Exactly right", "Missed a target", "Accused an innocent class"), rows)


def ablations() -> str:
    lines = []
    for grid, results in GRIDS.items():
        base, _, change = grid.partition("-ablation-")
        for cell, row in results.items() if change else ():
            if cell.defense != "none":
                pairs = [figures(r, "acc", "asr") for r in (results[cell.undefended], GRIDS[base].get(cell), row)]
                case = f"{base}, " + ("clean" if cell.attack == "none" else f"{cell.attack} {cell.poison_rate:g}")
                lines.append([change.replace("-", " "), case, *pairs, figures(row, "tpr", "fpr")])
    return markdown(("Change", "Case", "`none`", "Unchanged", "Changed", "Its TPR / FPR"), lines)


TABLES = (default_defence, verdicts, ablations)
