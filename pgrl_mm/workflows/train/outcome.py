"""The train command's run, and what it prints at the end."""

import json
import os
import time
from pathlib import Path
from typing import NamedTuple

from ...errors import PgrlError
from ...reporting.advice import advice_of, next_command, stamped
from ...reporting.summary import closing_screen
from ...runs.folder import UNDEFENDED
from ...runs.stored import StoredRun
from ...settings import DEFAULT_DEFENSE, Settings
from .start import plan_reading, start


class Outcome(NamedTuple):
    words: str  # empty on all processes but the first
    attacked: bool
    advice: str | None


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


def outcome_of(run: StoredRun, as_json: bool, began: float) -> Outcome:
    """Return what to print, and what decides the exit status. The command `began` at that `time.monotonic()`."""
    advice = advice_of(run)
    if as_json:
        where = {"advice": None, "reason": None, "next": next_command(run, advice), "run": str(run.path)}
        twin = {"undefended": run.undefended.metrics} if run.undefended else {}
        words = json.dumps(where | stamped(run.metrics, advice) | twin, indent=2)
    else:
        words = closing_screen(run, time.monotonic() - began)
    attacked = bool((run.metrics["verdict"] or {}).get("attacked_classes"))
    return Outcome(words if os.environ.get("RANK", "0") == "0" else "", attacked, advice.word)
