"""`benchmark`: a grid of runs under one protocol."""

import os
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import product
from pathlib import Path
from typing import Annotated, Any

from filelock import BaseFileLock, FileLock

from ..catalog import ATTACKS, DEFENSES, NEED_TRAINING, NO_ATTACK, ORACLE
from ..data.dataset import plan_dataset
from ..errors import PgrlError, name_some
from ..files import read_json, write_json, writing
from ..options import CommaSeparated, OpenShare, Options, Whole, Words
from ..progress import log
from ..reporting.publishing import publish
from ..reporting.results import (
    NOT_TAKEN,
    TOOK,
    Cell,
    Document,
    Row,
    panels_of,
    read_results,
    results_document,
    write_results,
)
from ..reporting.variants import backbone_of, variant_of
from ..reporting.verdict import verdict_label
from ..runs import folder as files
from ..runs.stored import StoredRun
from ..settings import IN_MEMORY, Settings
from ..text import printable
from .configure import gather_settings
from .strength import MOST_STEPS, Strength
from .train.reading import Reading
from .train.start import plan_reading, start

RESULTS, PROTOCOL = "results.csv", "benchmark.json"
RESUME = "Repeat the same command to continue: finished cells are kept, and so are the epochs of this one."
# These vary from cell to cell, or do not affect the results.
_OUTSIDE_PROTOCOL = {"attack", "poison_rate", "defense", "seed", "device"}
_RESOLVED = "resolved"  # the protocol's key for what the first cell got where a setting was left open
_SOURCES = ("data", "trusted", "test", "decisions")
_NETWORK = ("backbone", "image_size", "fine_tune", "enlarge_to")


class Grid(Options):
    """An axis left open comes from the settings."""

    attacks: Words | None = None
    defenses: Words | None = None
    poison_rates: Annotated[tuple[OpenShare, ...], CommaSeparated] | None = None
    seeds: Annotated[tuple[Whole, ...], CommaSeparated] | None = None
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


def benchmark(
    data: str | os.PathLike[str] | None = None,
    *,
    out: str | os.PathLike[str],
    config: str | os.PathLike[str] | None = None,
    **settings: Any,
) -> list[Row]:
    """Run attacks × poison rates × defences × seeds, as `pgrl-mm benchmark` does, and return the rows of results.csv.

    The lists `attacks`, `defenses`, `poison_rates` and `seeds` span the grid, and `only_taken` and `until_taken` are
    the command's switches. Other keywords are the settings of `train`. Cells that `out` already holds are not run
    again. A cell that fails has the `status` "failed", and the cause in its `note`.

        rows = pgrl_mm.benchmark("clips", out="grid", attacks=["tone"], defenses=["pgrl"], seeds=[0, 1])
    """
    grid = Grid.parse({name: settings.pop(name) for name in Grid.model_fields if name in settings}, "argument")
    folder = Path(out).expanduser()
    run_benchmark(grid, Path(config) if config else None, settings | {"data": data}, folder)
    return [row | cell._asdict() for cell, row in read_results(folder / RESULTS).items()]


def run_benchmark(grid: Grid, config: Path | None, given: dict[str, Any], out: Path) -> tuple[Document, int]:
    """Run the cells that are due. Returns the tables of every cell in `out`, and how many of this grid's failed."""
    base = gather_settings(config, given, {"attack": NO_ATTACK})
    if IN_MEMORY in (base.data, base.trusted, base.test):
        raise PgrlError("A benchmark reads its data from files. Save arrays with numpy.savez(FILE, x=..., y=...).")
    modality = base.modality or plan_dataset(base).modality
    base = base.changed(modality=modality)
    cells = list(grid.cells(base, modality))
    plans = _cell_settings(base, cells)
    with writing(out):
        out.mkdir(parents=True, exist_ok=True)
    ledger = FileLock(out / ".lock")  # several processes may share a grid
    with writing(out), ledger:
        _check_protocol(base, out)
        is_open = base.backbone is None and not _kept_defaults(base, out)
    if is_open and (training := [name for name in NEED_TRAINING if any(cell.defense == name for cell in cells)]):
        log.warning(
            f"All cells share one network, and frozen features do not suit {name_some(training)}. "
            "So every cell trains a network, whatever it would get by itself. To choose one, use --backbone."
        )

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
        document = results_document(results)
        publish(document, panels_of(results), out)
    return document, runner.failures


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
            defaults = _kept_defaults(self.base, self.out)
        settings = strength.applied_to(self.plans[cell])
        settings = settings.changed(**{key: value for key, value in defaults.items() if getattr(settings, key) is None})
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
    protocol |= {role: Path(protocol[role]).name for role in _SOURCES if protocol[role]}
    if all(row["status"] == "failed" for row in read_results(out / RESULTS).values()):
        return write_json(out / PROTOCOL, protocol)
    before = read_json(out / PROTOCOL)
    defaults = before.pop(_RESOLVED, {})
    # Naming a default is no change.
    then, now = ({k: defaults.get(k) if v is None else v for k, v in own.items()} for own in (before, protocol))
    if changed := [name for name in then | now if now.get(name) != then.get(name)]:
        raise PgrlError(f"The results in {out} have other settings for {', '.join(changed)}. Use a new --out.")


def _kept_defaults(base: Settings, out: Path) -> dict[str, Any]:
    """Until a cell has finished, one that was interrupted or is running elsewhere gives them."""
    failed = {_folder(out, cell, Strength.of(row)) for cell, row in read_results(out / RESULTS).items()}
    begun = (path.parent for path in sorted(out.glob(f"runs/*/{files.RECORD}")) if path.parent not in failed)
    return read_json(out / PROTOCOL).get(_RESOLVED) or next((_defaults_of(run, base) for run in begun), {})


def _keep_defaults_of(run: Path, base: Settings, out: Path) -> None:
    """The first cell to finish settles them. Another process may have begun a cell with others by then."""
    protocol, own = read_json(out / PROTOCOL), _defaults_of(run, base)
    kept = protocol.setdefault(_RESOLVED, own)
    if other := [name for name in _NETWORK if own.get(name) != kept.get(name)]:
        raise PgrlError(f"{run} got another {other[0]} than this benchmark's first cell. Delete that folder.")
    write_json(out / PROTOCOL, protocol)


def _defaults_of(run: Path, base: Settings) -> dict[str, Any]:
    """What a run got for the settings that `base` leaves open."""
    got = files.read_record(run)["settings"]
    left_open = [name for name, value in base if value is None and name not in (*_SOURCES, "victim", "cover_share")]
    return {name: got[name] for name in left_open if got.get(name) is not None}


def _folder(out: Path, cell: Cell, strength: Strength) -> Path:
    step = f"_step{strength.step}" if strength.step else ""
    return out / "runs" / f"{cell.attack}_{cell.poison_rate:g}_{cell.defense}_seed{cell.seed}{step}"


def _row_of(run: StoredRun, cell: Cell, out: Path) -> Row:
    metrics, verdict = run.metrics, run.metrics["verdict"]
    shares = ("acc", "asr", "tpr", "fpr", "triggered_acc", "triggered_target_acc", "flagged", "asr_unflagged")
    row = {key: None if metrics.get(key) is None else round(metrics[key], 5) for key in shares}
    return row | {
        "status": "done",
        "backbone": backbone_of(run.settings),
        "variant": variant_of(run.settings),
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
