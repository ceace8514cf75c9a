"""The train command: its runs, and what it prints at the end."""

import json
import os
import time
from pathlib import Path

from ...errors import PgrlError
from ...reporting.advice import STOP, advice_of, next_command, stamped
from ...reporting.summary import closing_screen
from ...runs.folder import UNDEFENDED
from ...runs.stored import StoredRun
from ...settings import DEFAULT_DEFENSE, Settings
from .start import plan_reading, start


def train_and_compare(
    settings: Settings, folder: Path | None, *, like: Path | None, resume: bool, compare: bool, needs_verdict: bool
) -> StoredRun:
    """Train, and return the run. `compare` adds the same run without a defence, inside the run's folder."""
    if needs_verdict and settings.defense != DEFAULT_DEFENSE:
        raise PgrlError(
            f"--fail-on and --fail-on-attack need a verdict, and only the defence {DEFAULT_DEFENSE} gives one."
        )
    reading = plan_reading(settings, like=like)
    run = start(settings, folder, resume=resume, reading=reading)
    if compare:
        plain = settings.changed(defense="none", defense_settings={})
        start(plain, run.path / UNDEFENDED, resume=True, reading=reading)
    return run


def closing_words(run: StoredRun, as_json: bool, began: float) -> str:
    """Return what to print, which is nothing but in the first process. The command `began` at that monotonic time."""
    if os.environ.get("RANK", "0") != "0":
        return ""
    if not as_json:
        return closing_screen(run, time.monotonic() - began) + "\n"
    advice, twin = advice_of(run), {"undefended": run.undefended.metrics} if run.undefended else {}
    first = {"advice": None, "reason": None, "next": next_command(run, advice), "run": str(run.path)}
    return json.dumps(first | stamped(run.metrics, advice) | twin, indent=2) + "\n"


def fails(run: StoredRun, on_advice: str | None, on_attack: bool) -> bool:
    """Return whether the advice is `on_advice` or worse, or, with `on_attack`, whether any class is accused."""
    attacked = on_attack and bool(run.metrics["verdict"]["attacked_classes"])
    return attacked or (on_advice is not None and advice_of(run).word in (on_advice, STOP))
