"""results.csv, the ledger of a benchmark, and the table and plot that are made from it."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path
from statistics import mean, stdev
from typing import Any, NamedTuple

from ..catalog import NO_ATTACK
from ..files import atomic_path
from ..text import read_table, write_table

TOOK = 0.5  # an undefended ASR below this means that there was no backdoor to remove
ORACLE = "oracle"  # plain training without the poison: a reference, not a defence
NOT_TAKEN = "attack did not take"
_RELEASED_FIGURES = (
    *("acc", "asr", "tpr", "fpr", "undefended_acc", "undefended_asr", "clean_model_asr"),
    *("triggered_acc", "triggered_target_acc", "train_seconds", "train_cpu_seconds"),
)
_FLAG_FIGURES = ("flagged", "asr_unflagged")
FIGURES = (*_RELEASED_FIGURES, *_FLAG_FIGURES)
COLUMNS = (
    *("attack", "poison_rate", "defense", "seed", "status", *_RELEASED_FIGURES),
    *("target", "form", "verdict", "accused", "note", *_FLAG_FIGURES, "strength_step", "strength"),
)
_NOTHING_TO_REMOVE = f"Where the undefended ASR is below {TOOK}, the attack did not take, so no defence was tested."
_OTHER_REMEDIES = "raise --poison-rates, give it more samples, or try another --backbone."
Row = dict[str, Any]


class Cell(NamedTuple):
    attack: str
    poison_rate: float
    defense: str
    seed: int

    @classmethod
    def of(cls, row: Row) -> "Cell":
        return cls(row["attack"], float(row["poison_rate"]), row["defense"], int(row["seed"]))

    @property
    def undefended(self) -> "Cell":
        return self._replace(defense="none")


def read_results(path: Path) -> dict[Cell, Row]:
    return {Cell.of(row): row for row in read_rows(path)}


def read_rows(path: Path) -> list[Row]:
    rows = (row for _, row in read_table(path, Cell._fields)) if path.exists() else ()
    return [row | {key: float(row[key]) if row.get(key) else None for key in FIGURES} for row in rows]


def write_results(path: Path, results: dict[Cell, Row]) -> None:
    """Also puts the undefended figures beside each cell, and marks the attacks that did not take."""
    for cell, row in results.items():
        plain = results.get(cell.undefended, {})
        row.update(undefended_acc=plain.get("acc"), undefended_asr=plain.get("asr"))
        row["clean_model_asr"] = plain.get("clean_model_asr")
        if row["status"] != "failed" and row["undefended_asr"] is not None:
            row["status"] = "done" if row["undefended_asr"] >= TOOK else NOT_TAKEN
    order = sorted(results, key=lambda c: (c.attack, -c.poison_rate, c.defense != "none", c.defense, c.seed))
    write_table(path, COLUMNS, (results[cell] | cell._asdict() for cell in order))


def spread(values: Iterable[float | None], digits: int = 3) -> str:
    known = [value for value in values if value is not None]
    if not known:
        return "-"
    return f"{mean(known):.{digits}f}" + (f" ± {stdev(known):.{digits}f}" if len(known) > 1 else "")


def markdown(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    return "".join(f"| {' | '.join(map(str, row))} |\n" for row in (header, ["---"] * len(header), *rows))


def group_seeds(results: dict[Cell, Row]) -> dict[tuple[str, float, str], list[Row]]:
    groups = defaultdict(list)
    for cell, row in results.items():
        groups[cell[:3]].append(row)
    return groups


def counted_rows(rows: list[Row]) -> list[Row]:
    """A seed in which the attack did not take must not improve a defence's mean."""
    return [row for row in rows if row["status"] == "done"] or rows


def mishaps(rows: list[Row]) -> list[str]:
    """In how many of these seeds the attack did not take, or the run failed."""
    statuses = [row["status"] for row in rows]
    return [
        status if statuses.count(status) == len(rows) else f"{status} in {statuses.count(status)} of {len(rows)}"
        for status in (NOT_TAKEN, "failed")
        if status in statuses
    ]


def relative_time(row: Row, results: dict[Cell, Row]) -> float | None:
    plain = results.get(Cell.of(row).undefended, {}).get("train_cpu_seconds")
    return row["train_cpu_seconds"] / plain if plain and row["train_cpu_seconds"] else None


def results_table(results: dict[Cell, Row]) -> str:
    """Means, and standard deviations over seeds."""
    lines, of_flags = [], _FLAG_FIGURES if any(row.get("flagged") for row in results.values()) else ()
    for (attack, rate, defense), rows in group_seeds(results).items():
        counted, notes = counted_rows(rows), mishaps(rows)
        notes += [f"seed {row['seed']}: {row['strength']}" for row in rows if row.get("strength") and defense == "none"]
        figures = [spread(row[key] for row in counted) for key in (*FIGURES[:6], *of_flags)]
        time = spread((relative_time(row, results) for row in counted), 2)
        case = ("clean data", "-") if attack == NO_ATTACK else (attack, f"{rate:g}")
        lines.append([*case, defense, len(counted), *figures, time, "; ".join(notes)])
    header = (
        "Attack",
        "Rate",
        "Defence",
        "Seeds",
        "ACC",
        "ASR",
        "TPR",
        "FPR",
        "Undefended ACC",
        "Undefended ASR",
        *(("Flagged", "ASR unflagged") if of_flags else ()),
    )
    return markdown((*header, "CPU time × none", "Note"), lines) + _drawn_forms(results) + _remedy(results)


def _remedy(results: dict[Cell, Row]) -> str:
    missed = [row for row in results.values() if row["status"] == NOT_TAKEN]
    if not missed:
        return ""
    if all(row.get("strength") for row in missed):
        return f"\n{_NOTHING_TO_REMOVE} A stronger trigger was not enough: {_OTHER_REMEDIES}\n"
    return f"\n{_NOTHING_TO_REMOVE} --until-taken raises its strength, if it has one. Or {_OTHER_REMEDIES}\n"


def _drawn_forms(results: dict[Cell, Row]) -> str:
    """Each seed of a random attack is another attack, so a mean over them says too little."""
    lines = [
        [cell.seed, row["form"], f"{cell.poison_rate:g}", cell.defense]
        + [spread([row[key]]) for key in ("acc", "asr", "undefended_acc", "undefended_asr")]
        + [row["verdict"] or "-"]
        for cell, row in results.items()
        if row.get("form") and cell.defense != "none"
    ]
    header = ("Seed", "Trigger", "Rate", "Defence", "ACC", "ASR", "Undefended ACC", "Undefended ASR", "Verdict")
    return "\n" + markdown(header, sorted(lines)) if lines else ""


def plot_results(results: dict[Cell, Row], path: Path) -> None:
    from matplotlib import colormaps
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D

    shown = {cell: row for cell, row in results.items() if row["status"] == "done" and row["asr"] is not None}
    palette = [colormaps["tab20"](i) for i in (*range(0, 20, 2), *range(1, 20, 2))]
    colours = dict(zip(dict.fromkeys(cell.defense for cell in shown), palette, strict=False))
    markers = "osD^vP*Xph<>Hd81234x+"
    shapes = {case: markers[i % len(markers)] for i, case in enumerate(dict.fromkeys(cell[:2] for cell in shown))}
    figure = Figure((8, 4.8), layout="constrained")
    axes = figure.subplots()
    for cell, row in shown.items():
        axes.plot(row["asr"], row["acc"], shapes[cell[:2]], color=colours[cell.defense], markersize=8, alpha=0.85)
    axes.set(xlabel="ASR (lower is better)", ylabel="ACC (higher is better)", xlim=(-0.03, 1.03))
    axes.grid(alpha=0.3)
    keys = [Line2D([], [], color=colour, linewidth=6, label=name) for name, colour in colours.items()]
    keys += [Line2D([], [], color="grey", marker=m, linestyle="", label=f"{a} {r:g}") for (a, r), m in shapes.items()]
    figure.legend(handles=keys, loc="outside right upper", frameon=False, fontsize="small")
    with atomic_path(path) as scratch:
        figure.savefig(scratch, dpi=110)
