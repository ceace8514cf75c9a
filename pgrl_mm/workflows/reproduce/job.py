"""Running a table's benchmarks, and telling what they gave."""

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ...catalog import ATTACKS, DEFENSES, ORACLE
from ...errors import PgrlError, name_some, suggest
from ...files import read_json, write_json
from ...paper.table import Part, Protocol, Table, load_table
from ...progress import log
from ...recipes import merge
from ...reporting.beside_paper import PART, beside_the_paper, panels_of_table
from ...reporting.publishing import publish
from ...reporting.results import COLUMNS, NOT_TAKEN, TOOK, Document, Row, read_results, read_rows
from ...settings import Settings
from ...text import write_table
from ..benchmark import RESULTS, RESUME, Grid, run_benchmark
from .subset import draw_subset

RECORD = "reproduce.json"
_PARTS_OF_PGRL = ("pgrl", "lcv", "fde")
_OWN_AXES = ("data", "attack", "poison_rate", "defense", "seed")


@dataclass(frozen=True)
class Request:
    table: str
    budget: str = "cpu"
    seeds: list[int] = field(default_factory=lambda: [0])
    copies: dict[str, str] = field(default_factory=dict)  # by data set; without any, all are downloaded
    parts: list[str] | None = None
    defenses: list[str] | None = None
    changes: dict[str, Any] = field(default_factory=dict)  # settings, laid over every recipe

    def grid(self, part: Part) -> Grid:
        defenses = [name for name in part.defenses if name in (self.defenses or part.defenses)] or ["none"]
        axes = {"attacks": part.attacks, "defenses": defenses, "poison_rates": part.rates, "seeds": self.seeds}
        return Grid.parse(axes | {"only_taken": True})

    def load(self) -> Table:
        """Read the table. A plug-in's defence joins every part of it."""
        table = load_table(self.table, self.budget)
        own = [name for name in self.defenses or () if name in DEFENSES and not isinstance(DEFENSES[name].home, str)]
        return table._replace(parts=[p.model_copy(update={"defenses": p.defenses + own}) for p in table.parts])


def describe_plan(request: Request, out: Path) -> str:
    """What is still to be run, and about how long it takes."""
    parts, notes = _chosen(request.load(), request)
    _read_record(request, out)
    lines, minutes = [], 0.0
    once = {part.protocol.data: part.protocol.minutes_once for part in parts}
    for part in parts:
        grid, results = request.grid(part), read_results(out / part.name / RESULTS)
        cells = list(grid.cells(Settings(), part.protocol.modality))
        due = sum(grid.is_due(cell, results) for cell in cells)
        lines.append(f"  {part.name}: at most {due} of {len(cells)} runs are left")
        minutes += due * part.protocol.minutes
        if results:
            once[part.protocol.data] = 0
    minutes += sum(once.values())
    length = f"{math.ceil(minutes)} min" if minutes < 120 else f"{minutes / 60:,.0f} hours"
    machine = "one core, with an empty cache" if request.budget == "cpu" else "a GPU like the paper's"
    return "\n".join([f"The table {request.table} takes roughly {length} on {machine}.", *lines, *notes])


def reproduce(request: Request, out: Path) -> tuple[Document, int]:
    """Returns our figures beside the paper's, for all that `out` holds, and how many cells failed."""
    table = request.load()
    log.warning(describe_plan(request, out))
    parts, record, failures = _chosen(table, request)[0], _read_record(request, out), 0
    try:
        # All data first, so that a wrong path does not show only hours later.
        subsets = [
            draw_subset(p.protocol, request.copies.get(p.protocol.data, p.protocol.data), out / "data") for p in parts
        ]
        for part, subset in zip(parts, subsets, strict=True):
            log.warning(f"Part {part.name}")
            record["data"][part.name] = subset.description
            write_json(out / RECORD, record)
            settings = part_settings(part, request.changes) | {"data": subset.source}
            try:
                failures += run_benchmark(request.grid(part), None, settings, out / part.name)[1]
            finally:
                write_table(out / RESULTS, (*COLUMNS, PART), _rows(table, out))
    except KeyboardInterrupt as stop:
        stop.__notes__ = [RESUME]
        raise
    rows = _rows(table, out)
    document = _account(table, rows, record)
    publish(document, panels_of_table(table, rows), out)
    return document, failures


def part_settings(part: Part, changes: dict[str, Any]) -> dict[str, Any]:
    """Each attack and defence gets its settings by name, so that they stay the same whichever defences are run."""
    settings = {"modality": part.protocol.modality}
    for layer in (_variant(part.protocol), part.settings, changes):
        by_name = {
            key: {name: own for name, own in registry.share_out(names, layer.get(key, {})).items() if own}
            for key, registry, names in (
                ("attack_settings", ATTACKS, part.attacks),
                ("defense_settings", DEFENSES, [name for name in part.defenses if name != ORACLE]),
            )
        }
        settings = merge(settings, layer | by_name)
    return settings


def _variant(protocol: Protocol) -> dict[str, Any]:
    if protocol.variant is None:
        return {}
    return {"defense_settings": dict.fromkeys(_PARTS_OF_PGRL, DEFENSES.load(protocol.variant)().model_dump())}


def _chosen(table: Table, request: Request) -> tuple[list[Part], list[str]]:
    """The parts to run, and a notice of those that lack their data."""
    defenses = dict.fromkeys(["none", *(name for part in table.parts for name in part.defenses)])
    for kind, given, known in (
        ("part", request.parts, [part.name for part in table.parts]),
        ("defence", request.defenses, list(defenses)),
    ):
        if unknown := [name for name in given or () if name not in known]:
            raise PgrlError(f"The table {request.table} has no {kind} {unknown[0]!r}. {suggest(unknown[0], known)}")
    if fixed := [name for name in _OWN_AXES if name in request.changes]:
        raise PgrlError(f"The table decides the setting {fixed[0]!r}. For a grid of your own, use pgrl-mm benchmark.")
    asked = [part for part in table.parts if not request.parts or part.name in request.parts]
    if request.defenses and "none" not in request.defenses:
        asked = [part for part in asked if set(part.defenses) & set(request.defenses)]
    lacking = [part for part in asked if request.copies and part.protocol.data not in request.copies]
    notes = [
        f"Left out for lack of {data}: {name_some(part.name for part in lacking if part.protocol.data == data)}. "
        f"Add --{data} PATH, or --{data} {data} to download it."
        for data in dict.fromkeys(part.protocol.data for part in lacking)
    ]
    if lacking == asked:
        raise PgrlError(" ".join(["There is nothing to run.", *notes]))
    return [part for part in asked if part not in lacking], notes


def _read_record(request: Request, out: Path) -> dict[str, Any]:
    """Figures that share a table must share their budget and settings."""
    fresh = {"table": request.table, "budget": request.budget, "changes": request.changes}
    if not any(out.glob(f"*/{RESULTS}")) and not (out / RESULTS).exists():
        return fresh | {"data": {}}
    stored = read_json(out / RECORD) if (out / RECORD).exists() else {}
    if any(stored.get(key) != value for key, value in fresh.items()):
        raise PgrlError(f"{out} holds the results of another table, budget or --set. Use a new --out.")
    return stored


def _rows(table: Table, out: Path) -> list[Row]:
    return [row | {PART: part.name} for part in table.parts for row in read_rows(out / part.name / RESULTS)]


def _account(table: Table, rows: list[Row], record: dict[str, Any]) -> Document:
    departures = list(record["data"].values())
    for part in table.parts:
        if defenses := {row["defense"] for row in rows if row[PART] == part.name}:
            departures += part.departures(defenses)
    if record["changes"]:
        departures.append(f"These settings were changed, whatever the lines above say: {record['changes']}.")
    seeds = ", ".join(map(str, sorted({int(row["seed"]) for row in rows})))
    sheets = (beside_the_paper(table, rows, *figures) for figures in (("acc", "asr"), ("tpr", "fpr")))
    not_taken = (
        f"No defence is run where the undefended ASR is below {TOOK}. "
        "`pgrl-mm benchmark --until-taken` finds a strength at which an attack takes."
    )
    return [
        f"{table.title}. Ours are means over seeds ({seeds}), and the paper's figures are in brackets.",
        *(sheet for sheet in sheets if sheet.rows),
        *[not_taken] * any(row["status"] == NOT_TAKEN for row in rows),
        "Departures from the paper:",
        "\n".join(f"- {line}" for line in dict.fromkeys(departures)),
    ]
