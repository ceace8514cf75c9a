"""run.json: what a run was made from, and whether it may be resumed."""

import platform
from importlib.metadata import version
from pathlib import Path
from typing import Any

from ...attacks.simulation import Simulation
from ...errors import PgrlError
from ...modalities.lookup import format_to_json
from ...runs.folder import FORMAT_VERSION
from ...settings import Settings
from ...version import VERSION
from ..configure import starts_again

_LIBRARIES = ("keras", "numpy", "scipy", "torch", "torchaudio", "torchvision", "umap-learn")
# Data may move and the hardware may change; the data's hash is what must stay.
_FREE_TO_CHANGE = ("data", "trusted", "test", "decisions", "device", "precision")


def make_record(
    settings: Settings,
    simulation: Simulation,
    processes: int,
    notes: list[str],
    oracle: bool,
    request: dict[str, Any] | None = None,
) -> dict[str, Any]:
    """Return the content of run.json. `request` holds what the user asked for, as `Reading.request` has it."""
    dataset = simulation.dataset
    return {
        "format_version": FORMAT_VERSION,
        "settings": settings.model_dump(mode="json"),
        **(request or {}),
        "classes": dataset.classes,
        "input": format_to_json(dataset.form),
        "attacks": [backdoor.to_json() for backdoor in simulation.backdoors],
        "samples": {
            "train": len(dataset.train),
            "trusted": len(dataset.trusted),
            "test": len(dataset.test),
            "skipped": len(dataset.skipped),
        },
        "data_hash": dataset.digest(),
        "answers": dataset.answers,
        "processes": processes,
        "notes": dataset.notes + notes,
        "oracle": oracle,
        "versions": {
            "pgrl-mm": VERSION,
            "python": platform.python_version(),
            **{name: version(name) for name in _LIBRARIES},
        },
        "test_groups": dataset.test_groups,
        "held_out": dataset.test.paths if dataset.held_out else None,
    }


def _check_same(folder: Path, before: dict[str, Any], now: dict[str, Any]) -> None:
    changed = [
        f"{name} was {before[name]!r} and is now {value!r}"
        for name, value in now.items()
        if name in before and name not in _FREE_TO_CHANGE and before[name] != value
    ]
    if changed:
        raise PgrlError(
            f"Cannot resume {folder}: {'; '.join(changed)}. Use the same settings, or start with a new --out."
        )


def check_resumable(folder: Path, before: dict[str, Any], now: dict[str, Any]) -> None:
    """Refuse to go on with other settings or data than the record `before` has."""
    if starts_again(folder):
        return
    then, today = (dict(record["settings"]) for record in (before, now))
    # Key by key, so that the refusal names the one that differs.
    tables = then.pop("defense_settings"), today.pop("defense_settings")
    _check_same(folder, then, today)
    _check_same(folder, *tables)
    _check_same(folder, {"processes": before["processes"]}, {"processes": now["processes"]})
    if before["data_hash"] != now["data_hash"]:
        raise PgrlError(
            f"Cannot resume {folder}: the data has changed since the run began, or the decisions have. "
            "Restore them, or use a new --out."
        )
