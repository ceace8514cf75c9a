"""The run folder: its files, its format version, and who may write to it."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from ..errors import PgrlError
from ..files import SCRATCH_PREFIX, read_json, writing
from .migrations import FORMAT_VERSION, upgrade_record

RECORD = "run.json"
MODEL = "model.keras"
METRICS = "metrics.json"  # written last: it marks a run as finished
SUSPECTS = "suspects.csv"
HISTORY = "history.csv"
SKIPPED = "skipped.csv"
ATTACK_STATE = "attack.npz"
FLAGS = "flags.npz"
REVIEW = "review.npz"
QUESTIONS = "review.json"
WRONG_LABELS = "wrong_labels.csv"
DUPLICATES = "duplicates.csv"
DECISIONS = "decisions.used.json"  # the answers that training obeyed
ANSWERS = "decisions.json"  # those and any given since, as `review` saves them
UNDEFENDED = "undefended"  # the run that --compare adds
CHECKPOINT = "checkpoint.npz"
SUSPECT_COLUMNS = ("path", "label", "suspect", "score", "reason", "predicted")
_LOCK = ".lock"


class FolderInUseError(PgrlError):
    """Another process is writing to the folder."""


def read_record(folder: Path) -> dict[str, Any]:
    """Return the content of a run's run.json, upgraded to today's format."""
    if not (folder / RECORD).is_file():
        raise PgrlError(f"{folder} is not a run folder: it has no {RECORD}.")
    record = read_json(folder / RECORD)
    version = record.get("format_version")
    if not isinstance(version, int) or (
        not {"settings", "classes", "input"} <= record.keys() and version <= FORMAT_VERSION
    ):
        raise PgrlError(f"{folder / RECORD} is damaged, or was not written by pgrl-mm.")
    if version > FORMAT_VERSION:
        raise PgrlError(
            f"{folder} has run format {version}, but this pgrl-mm reads formats up to {FORMAT_VERSION}. "
            "Upgrade pgrl-mm to open it."
        )
    return upgrade_record(record)


def new_folder(name: str) -> Path:
    """Create runs/NAME, or runs/NAME-2 and so on if that exists."""
    for number in count(1):
        folder = Path("runs") / (name if number == 1 else f"{name}-{number}")
        with writing(folder):
            folder.parent.mkdir(exist_ok=True)
            try:
                folder.mkdir()
            except FileExistsError:
                continue
        break
    return folder


@contextmanager
def claim(folder: Path, resume: bool) -> Iterator[None]:
    """Hold the folder for one run. The lock dies with its process, so a killed run leaves none."""
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        _refuse_strangers(folder)
        lock = FileLock(folder / _LOCK)
        try:
            lock.acquire(timeout=0)
        except Timeout:
            raise FolderInUseError(f"Another run is using {folder}. Wait for it, or choose another --out.") from None
    try:
        if (folder / RECORD).exists() and not resume:
            cure = "" if (folder / METRICS).exists() else ", or add --resume to continue it"
            raise PgrlError(f"{folder} already holds a run. Choose another --out{cure}.")
        with writing(folder):
            for leftover in folder.glob(f"{SCRATCH_PREFIX}*"):
                leftover.unlink()
            probe = folder / f"{SCRATCH_PREFIX}probe"
            probe.write_bytes(b"0")
            probe.unlink()
        yield
    finally:
        lock.release()
        if not _contents(folder):
            with suppress(OSError):
                (folder / _LOCK).unlink(missing_ok=True)
                folder.rmdir()


def _contents(folder: Path) -> list[Path]:
    return [path for path in folder.iterdir() if not path.name.startswith(".")]


def _refuse_strangers(folder: Path) -> None:
    if _contents(folder) and not (folder / RECORD).exists():
        raise PgrlError(f"{folder} is not empty, and holds no run. Choose another --out.")
