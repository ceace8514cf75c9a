"""`benchmark`: a grid of runs under one protocol."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import product
from pathlib import Path
from typing import Any

from filelock import BaseFileLock, FileLock

from ..catalog import ATTACKS, DEFENSES, NO_ATTACK
from ..data.dataset import plan_dataset
from ..errors import PgrlError
from ..files import read_json, write_json, write_text, writing
from ..progress import log
from ..reporting.results import (
    NOT_TAKEN,
    ORACLE,
    TOOK,
    Cell,
    Row,
    plot_results,
    read_results,
    results_table,
    write_results,
)
from ..reporting.verdict import verdict_label
from ..runs import folder as files
from ..runs.stored import StoredRun
from ..settings import Settings
from ..text import printable
from .configure import gather_settings
from .grid_defaults import (
    Defaults,
    filled,
    implied_defaults,
    recorded_defaults,
    refuse_other_networks,
    released_defaults,
)
from .strength import MOST_STEPS, Strength
from .train.reading import Reading
from .train.start import plan_reading, start

RESULTS, TABLE, PLOT, PROTOCOL = "results.csv", "results.md", "acc_vs_asr.png", "benchmark.json"
RESUME = "Repeat the same command to continue: finished cells are kept, and so are the epochs of this one."
# These vary from cell to cell, or do not affect the results.
_OUTSIDE_PROTOCOL = {"attack", "poison_rate", "defense", "seed", "device"}
_RESOLVED = "resolved"  # the protocol's key for what the first cell got where a setting was left open


@dataclass(frozen=True)
class Grid:
    """An axis left open comes from the settings."""

    attacks: list[str] | None = None
    defenses: list[str] | None = None
    poison_rates: list[float] | None = None
    seeds: list[int] | None = None
    only_taken: bool = False  # spend no time on defending against an attack that did not take
    until_taken: bool = False  # raise such an attack's strength

    def cells(self, base: Settings, modality: str) -> Iterator[Cell]:
        """Clean data and `none` come first, because the other cells are measured against them."""
        attacks = self.attacks or (["+".join(base.attack_names)] if base.attack_names else ATTACKS.names(modality))
        defenses = dict.fromkeys(["none", *(self.defenses or [base.defense])])
        for seed, attack in product(self.seeds or [base.seed], sorted(attacks, key=lambda name: name != NO_ATTACK)):
            rates = [0.0] if attack == NO_ATTACK else self.poison_rates or [base.poison_rate]
            yield from (Cell(attack, rate, defense, seed) for rate, defense in product(rates, defenses))

    def is_due(self, cell: Cell, results: dict[Cell, Row]) -> bool:
        undefended = results.get(cell.undefended, {})
        not_taken = undefended.get("status") == NOT_TAKEN
        if cell == cell.undefended and not_taken:
            return self.until_taken and Strength.of(undefended).step < MOST_STEPS
        # Without an undefended result, the strength is not known yet.
        if cell != cell.undefended and ((self.only_taken and not_taken) or (self.until_taken and not undefended)):
            return False
        return bool(results.get(cell, {}).get("status", "failed") == "failed")


def run_benchmark(grid: Grid, config: Path | None, given: dict[str, Any], out: Path) -> tuple[str, int]:
    """Returns the table of every cell in `out`, and how many of this grid's cells failed."""
    base = gather_settings(config, given, {"attack": NO_ATTACK})
    modality = base.modality or plan_dataset(base).modality
    base = base.changed(modality=modality)
    cells = list(grid.cells(base, modality))
    plans = _cell_settings(base, cells)
    with writing(out):
        out.mkdir(parents=True, exist_ok=True)
    ledger = FileLock(out / ".lock")  # several processes may share a grid
    with writing(out), ledger:
        _check_protocol(base, out)

    runner = _Runner(grid, base, plans, out, ledger)
    try:
        for number, cell in enumerate(cells, 1):
            results = read_results(out / RESULTS)
            strength = Strength.of(results.get(cell.undefended, {})) if grid.is_due(cell, results) else None
            while strength:
                log.warning(f"Cell {number} of {len(cells)}: {_folder(out, cell, strength).name}")
                strength = runner.run(cell, strength)
    except KeyboardInterrupt as stop:
        stop.__notes__ = [RESUME]  # in place of the advice on one run, which would never reach the table
        raise

    with ledger:
        results = read_results(out / RESULTS)
        write_text(out / TABLE, results_table(results))
        plot_results(results, out / PLOT)
    return results_table(results), runner.failures


@dataclass
class _Runner:
    grid: Grid
    base: Settings
    plans: dict[Cell, Settings]
    out: Path
    ledger: BaseFileLock
    failures: int = 0
    _readings: dict[Path, Reading] = field(default_factory=dict)  # the latest, by its undefended run

    def run(self, cell: Cell, strength: Strength) -> Strength | None:
        """Runs a cell and records it. Returns the strength at which it must be run again."""
        stronger = None
        try:
            run = self._train(cell, strength)
            row = _row_of(run, cell, self.out)
            if self.grid.until_taken and cell == cell.undefended and row["asr"] is not None and row["asr"] < TOOK:
                stronger = strength.after(run)
        except files.FolderInUseError:
            return None
        except Exception as error:  # One cell's failure, of whatever kind, must not cost the others.
            row = {"status": "failed", "note": str(error) if isinstance(error, PgrlError) else repr(error)}
            log.warning(printable(f"The cell failed: {row['note']}"))
            self.failures += 1
        with self.ledger:
            results = read_results(self.out / RESULTS) | {cell: row | strength.columns}
            write_results(self.out / RESULTS, _of_one_strength(results))
        return stronger

    def _train(self, cell: Cell, strength: Strength) -> StoredRun:
        with self.ledger:
            settings = filled(strength.applied_to(self.plans[cell]), _kept_defaults(self.base, self.out))
        folder, undefended = (_folder(self.out, each, strength) for each in (cell, cell.undefended))
        if undefended not in self._readings:
            defenses = [plan.defense for plan in self.plans.values()]
            self._readings = {undefended: plan_reading(settings, defenses=defenses)}
            self._readings[undefended].siblings.append(undefended)
        run = start(settings, folder, resume=True, reading=self._readings[undefended], oracle=cell.defense == ORACLE)
        with self.ledger:
            _keep_defaults_of(folder, self.base, self.out)
        return run


def _of_one_strength(results: dict[Cell, Row]) -> dict[Cell, Row]:
    """A defence's result against a weaker trigger must not stand beside the undefended one of a stronger."""
    return {c: row for c, row in results.items() if Strength.of(row) == Strength.of(results.get(c.undefended, row))}


def _cell_settings(base: Settings, cells: list[Cell]) -> dict[Cell, Settings]:
    """Every cell's settings, so that a typo stops the grid before it starts."""
    names = {name for cell in cells for name in cell.attack.split("+")} - {NO_ATTACK}
    for name in names:
        ATTACKS.check(name, base.modality)
    of_attack = ATTACKS.share_out(names, base.attack_settings)
    of_defense = DEFENSES.share_out({cell.defense for cell in cells} - {ORACLE}, base.defense_settings)
    for registry, shares in ((ATTACKS, of_attack), (DEFENSES, of_defense)):
        for name, own in shares.items():
            registry.load(name).parse(own, f"{name} setting")
    return {
        cell: base.changed(
            attack=cell.attack.split("+"),
            target=() if cell.attack == NO_ATTACK else base.target,
            poison_rate=cell.poison_rate or base.poison_rate,
            attack_settings={name: of_attack[name] for name in cell.attack.split("+") if of_attack.get(name)},
            defense="none" if cell.defense == ORACLE else cell.defense,
            defense_settings=of_defense.get(cell.defense, {}),
            seed=cell.seed,
        )
        for cell in cells
    }


def _check_protocol(base: Settings, out: Path) -> None:
    """Cells that share a table must share their settings."""
    protocol = base.model_dump(mode="json", exclude=_OUTSIDE_PROTOCOL)
    protocol |= {role: Path(protocol[role]).name for role in ("data", "trusted", "test", "decisions") if protocol[role]}
    if finished := _finished(out):
        # A setting that a release lacked had its default.
        before = Settings().model_dump(mode="json", exclude=_OUTSIDE_PROTOCOL) | (stored := read_json(out / PROTOCOL))
        defaults = before.pop(_RESOLVED, None)
        if defaults is None:
            _refuse_changes(before, protocol | {"backbone": before["backbone"]}, out)
            begun = base.changed(backbone=before["backbone"])
            defaults = recorded_defaults(finished, begun) or released_defaults(stored, begun)
        defaults = implied_defaults(stored) | defaults
        # Naming a default is no change.
        then, now = ({k: defaults.get(k) if v is None else v for k, v in own.items()} for own in (before, protocol))
        _refuse_changes(then, now, out)
        refuse_other_networks(finished, defaults)
        protocol = before | {_RESOLVED: defaults}
    write_json(out / PROTOCOL, protocol)


def _refuse_changes(before: dict[str, Any], now: dict[str, Any], out: Path) -> None:
    if changed := [name for name, value in before.items() if now.get(name) != value]:
        raise PgrlError(f"The results in {out} have other settings for {', '.join(changed)}. Use a new --out.")


def _finished(out: Path) -> list[Path]:
    """The cells' folders, oldest first."""
    results = read_results(out / RESULTS)
    runs = [_folder(out, cell, Strength.of(row)) for cell, row in results.items() if row["status"] != "failed"]
    return sorted(runs, key=lambda run: (run / files.RECORD).stat().st_mtime if (run / files.RECORD).exists() else 0)


def _kept_defaults(base: Settings, out: Path) -> Defaults:
    """Until a cell has finished, one that was interrupted or is running elsewhere gives them."""
    failed = {_folder(out, cell, Strength.of(row)) for cell, row in read_results(out / RESULTS).items()}
    begun = sorted(set(out.glob("runs/*")) - failed)
    return read_json(out / PROTOCOL).get(_RESOLVED) or recorded_defaults(begun, base) or {}


def _keep_defaults_of(run: Path, base: Settings, out: Path) -> None:
    """The first cell to finish settles them. Another process may have begun a cell with others by then."""
    protocol = read_json(out / PROTOCOL)
    refuse_other_networks([run], protocol.setdefault(_RESOLVED, recorded_defaults([run], base)))
    write_json(out / PROTOCOL, protocol)


def _folder(out: Path, cell: Cell, strength: Strength) -> Path:
    step = f"_step{strength.step}" if strength.step else ""
    return out / "runs" / f"{cell.attack}_{cell.poison_rate:g}_{cell.defense}_seed{cell.seed}{step}"


def _row_of(run: StoredRun, cell: Cell, out: Path) -> Row:
    metrics, verdict = run.metrics, run.metrics["verdict"]
    shares = ("acc", "asr", "tpr", "fpr", "triggered_acc", "triggered_target_acc", "flagged", "asr_unflagged")
    row = {key: None if metrics.get(key) is None else round(metrics[key], 5) for key in shares}
    return row | {
        "status": "done",
        "train_seconds": metrics["train_seconds"],
        "train_cpu_seconds": metrics["train_cpu_seconds"],
        "clean_model_asr": _clean_model_asr(run, out, cell) if cell.defense == "none" else None,
        "target": "+".join(attack["target"] for attack in metrics["attacks"]),
        "accused": "+".join(finding["class"] for finding in verdict["attacked_classes"]) if verdict else None,
        "verdict": verdict_label(verdict) if verdict else None,
        "form": "+".join(attack["form"] for attack in run.record["attacks"] if "form" in attack),
        "note": "collapsed to one class" if metrics["collapsed_to"] is not None else "",
    }


def _clean_model_asr(run: StoredRun, out: Path, cell: Cell) -> float | None:
    """How often the trigger reaches its target by plain error, if the grid has a model of clean data."""
    from .evaluate import evaluate_run

    candidates = [
        _folder(out, Cell(NO_ATTACK, 0.0, "none", cell.seed), Strength()),
        *sorted(out.glob("runs/none_0_none_seed*")),
    ]
    clean = next((StoredRun(path) for path in candidates if (path / files.METRICS).exists()), None)
    if cell.attack == NO_ATTACK or clean is None or clean.form != run.form:
        return None
    asr = evaluate_run(run, model_of=clean)["asr"]
    return None if asr is None else round(asr, 5)
