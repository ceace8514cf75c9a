"""Rewrite the generated tables of docs/results.md from benchmarks/results/*/results.csv."""

import re
from collections import Counter
from pathlib import Path

from pgrl_mm.evaluation.results import (
    NOT_TAKEN,
    Cell,
    Row,
    group_seeds,
    markdown,
    read_results,
    relative_time,
    spread,
)

HERE = Path(__file__).parent
PAGE = HERE.parent / "docs" / "results.md"
GRIDS = {path.parent.name: read_results(path) for path in sorted(HERE.glob("results/*/results.csv"))}
DEFAULT = "pgrl-plus"


def missed_goals(row: Row) -> list[str]:
    """The goals that docs/results.md states."""
    if row["attack"] == "none":
        allowed_loss, most_fpr = 0.02 if "unequal" in row["grid"] else 0.01, 0.03
    else:
        half_a_class = row["attack"] in ("freq", "sig", "combat", "lotus") and float(row["poison_rate"]) == 0.05
        allowed_loss, most_fpr = 0.03 if half_a_class else 0.02, 0.05
    by_error = row["clean_model_asr"] or 0
    checks = {
        "ACC": row["undefended_acc"] - row["acc"] > allowed_loss + 1e-9,
        "ASR": (row["asr"] or 0) > (by_error + 0.03 if by_error > 0.02 else 0.05),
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
    for grid, results in GRIDS.items():
        for (attack, rate, defense), rows in group_seeds(results).items():
            alone = defense == "none" and not any(cell[:3] == (attack, rate, DEFAULT) for cell in results)
            if "ablation" in grid or not (defense == DEFAULT or alone):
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
            figures = [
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
                    *(["-"] * 4 if alone else figures),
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
    for grid, results in GRIDS.items():
        for cell, row in results.items():
            if cell.defense == DEFAULT and row["status"] != "failed" and "ablation" not in grid:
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


def comparison() -> str:
    lines = []
    for grid, results in GRIDS.items():
        compared = {cell[:2] for cell in results if cell.defense not in ("none", DEFAULT)}
        for cell, row in results.items():
            if cell[:2] in compared and cell.seed == 0 and "ablation" not in grid:
                figures = [spread([row[key]]) for key in ("acc", "asr", "tpr", "fpr")]
                time = spread([relative_time(row, results)], 1)
                note = row["note"] if row["status"] == "done" else row["status"]
                lines.append([grid, f"{cell.attack} {cell.poison_rate:g}", f"`{cell.defense}`", *figures, time, note])
    return markdown(("Data", "Case", "Defence", "ACC", "ASR", "TPR", "FPR", "CPU time × `none`", "Note"), lines)


def ablations() -> str:
    lines = []
    for grid, results in GRIDS.items():
        base, _, change = grid.partition("-ablation-")
        for cell, row in results.items() if change else ():
            if cell.defense != "none":
                full, plain = GRIDS[base][cell], GRIDS[base][Cell.of(row).undefended]
                pairs = [f"{r['acc']:.3f} / {spread([r['asr']])}" for r in (plain, full, row)]
                lines.append([change, f"{base}, {cell.attack} {cell.poison_rate:g}", *pairs, spread([row["tpr"]])])
    return markdown(("Change", "Case", "`none`", "Unchanged", "Changed", "Its TPR"), lines)


if __name__ == "__main__":
    page = PAGE.read_text()
    for table in (default_defence, verdicts, comparison, ablations):
        marks = f"<!-- {table.__name__} -->\n", "<!-- end -->"
        page = re.sub(f"(?s)(?<={marks[0]}).*?(?={marks[1]})", lambda _, text=table(): text, page, count=1)  # noqa: B008
    PAGE.write_text(page)
