"""results.csv, the ledger of a benchmark, and the tables that are made from it."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path
from statistics import mean, stdev
from typing import Any, NamedTuple

from ..catalog import NO_ATTACK
from ..text import read_table, write_table

TOOK = 0.5  # an undefended ASR below this means that there was no backdoor to remove
NOT_TAKEN = "attack did not take"
_MAIN_FIGURES = (
    *("acc", "asr", "tpr", "fpr", "undefended_acc", "undefended_asr", "clean_model_asr"),
    *("triggered_acc", "triggered_target_acc", "train_seconds", "train_cpu_seconds"),
)
_FLAG_FIGURES = ("flagged", "asr_unflagged")
FIGURES = (*_MAIN_FIGURES, *_FLAG_FIGURES)
COLUMNS = (
    *("attack", "poison_rate", "defense", "seed", "status", *_MAIN_FIGURES),
    *("target", "form", "verdict", "accused", "note", *_FLAG_FIGURES, "strength_step", "strength"),
    *("backbone", "variant"),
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


class Sheet(NamedTuple):
    """A table that is yet to be written as Markdown, as LaTeX or to the terminal."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]


Document = list[Sheet | str]  # tables and paragraphs
Panels = dict[str, dict[str, list[Row]]]  # of a plot: the seeds of each case and defence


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


def backbones(rows: Iterable[Row]) -> str:
    """The networks of these runs. A run that failed has none."""
    return ", ".join(dict.fromkeys(row["backbone"] for row in rows if row.get("backbone"))) or "-"


def with_variant(rows: list[Row]) -> str:
    """The name of these runs' defence, with the variant of PGRL that ran."""
    variant = next((row["variant"] for row in rows if row.get("variant")), None)
    return rows[0]["defense"] + (f" ({variant})" if variant else "")


def results_document(results: dict[Cell, Row]) -> Document:
    """Means, and standard deviations over seeds."""
    lines, of_flags = [], _FLAG_FIGURES if any(row.get("flagged") for row in results.values()) else ()
    for (attack, rate, defense), rows in group_seeds(results).items():
        counted, notes = counted_rows(rows), mishaps(rows)
        notes += [f"seed {row['seed']}: {row['strength']}" for row in rows if row.get("strength") and defense == "none"]
        figures = [spread(row[key] for row in counted) for key in (*FIGURES[:4], *of_flags)]
        time = spread((relative_time(row, results) for row in counted), 2)
        case = ("clean data", "-") if attack == NO_ATTACK else (attack, f"{rate:g}")
        lines.append([*case, with_variant(rows), str(len(counted)), *figures, time, "; ".join(notes)])
    header = ["Attack", "Rate", "Defence", "Seeds", "ACC", "ASR", "TPR", "FPR"]
    header += ["Flagged", "ASR unflagged"] * bool(of_flags) + ["CPU time × none", "Note"]
    return [_caption(results), Sheet(header, lines), *_drawn_forms(results), *_remedy(results)]


def panels_of(results: dict[Cell, Row]) -> Panels:
    panels: Panels = defaultdict(dict)
    for (attack, rate, _), rows in group_seeds(results).items():
        panels["clean data" if attack == NO_ATTACK else f"{attack} {rate:g}"][with_variant(rows)] = rows
    return panels


def _caption(results: dict[Cell, Row]) -> str:
    return f"The backbone of every cell is {backbones(results.values())}."


def _remedy(results: dict[Cell, Row]) -> Document:
    missed = [row for row in results.values() if row["status"] == NOT_TAKEN]
    if not missed:
        return []
    if all(row.get("strength") for row in missed):
        return [f"{_NOTHING_TO_REMOVE} A stronger trigger was not enough: {_OTHER_REMEDIES}"]
    return [f"{_NOTHING_TO_REMOVE} --until-taken raises its strength, if it has one. Or {_OTHER_REMEDIES}"]


def _drawn_forms(results: dict[Cell, Row]) -> Document:
    """Each seed of a random attack is another attack, so a mean over them says too little."""
    lines = [
        [str(cell.seed), row["form"], f"{cell.poison_rate:g}", with_variant([row])]
        + [spread([row[key]]) for key in ("acc", "asr", "undefended_acc", "undefended_asr")]
        + [row["verdict"] or "-"]
        for cell, row in sorted(results.items(), key=lambda item: item[0].seed)
        if row.get("form") and cell.defense != "none"
    ]
    header = ("Seed", "Trigger", "Rate", "Defence", "ACC", "ASR", "Undefended ACC", "Undefended ASR", "Verdict")
    return [Sheet(header, lines)] if lines else []
