"""Writing that never leaves half a file or half a folder."""

import json
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from platformdirs import user_cache_path

from .errors import PgrlError

SCRATCH_PREFIX = ".partial-"
CACHE_CURE = "Free some space, or set PGRL_MM_CACHE to a folder with room that you can write to."


def on_disk(name: str) -> str:
    """A name as the system takes it. In a locale that lacks its letters, it is stored as UTF-8 all the same."""
    try:
        os.fsencode(name)
    except UnicodeEncodeError:
        return os.fsdecode(name.encode("utf-8", "surrogatepass"))
    return name


def from_disk(name: str) -> str:
    """The reverse of `on_disk`."""
    with suppress(UnicodeError):
        return name if name.isascii() else name.encode("utf-8", "surrogateescape").decode()
    return name


def _cache_root() -> Path:
    return Path(os.environ.get("PGRL_MM_CACHE") or user_cache_path("pgrl-mm")).absolute()


def cache_folder(name: str) -> Path:
    folder = _cache_root() / name
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
    return folder


@contextmanager
def writing(path: Path, cure: str = "Free some space, or choose a place that you can write to.") -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if Path(os.path.realpath(path)).is_relative_to(os.path.realpath(_cache_root())):
            cure = CACHE_CURE
        raise PgrlError(f"Cannot write {path}: {error.strerror or error}. {cure}") from error


def _scratch_beside(path: Path) -> Path:
    path.parent.mkdir(parents=True, exist_ok=True)
    return path.parent / f"{SCRATCH_PREFIX}{uuid.uuid4().hex[:12]}{path.suffix}"


@contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """Yield a scratch path that replaces `path` once the block has succeeded."""
    with writing(path):
        scratch = _scratch_beside(path)
        try:
            yield scratch
            with scratch.open("rb+") as written:
                os.fsync(written.fileno())
            scratch.replace(path)
        finally:
            with suppress(OSError):
                scratch.unlink()


@contextmanager
def atomic_folder(path: Path) -> Iterator[Path]:
    """Yield a scratch folder that becomes `path`, which must be new or empty."""
    path = path.resolve()
    if path.exists() and (not path.is_dir() or any(path.iterdir())):
        raise PgrlError(f"{path} already exists and is not empty. Choose another --out.")
    with writing(path):
        scratch = _scratch_beside(path)
        scratch.mkdir()
        try:
            yield scratch
            if path.exists():
                path.rmdir()
            scratch.rename(path)
        finally:
            shutil.rmtree(scratch, ignore_errors=True)


def write_text(path: Path, text: str) -> None:
    with atomic_path(path) as scratch:
        scratch.write_text(text, encoding="utf-8", errors="backslashreplace")


def write_json(path: Path, content: Any) -> None:
    write_text(path, json.dumps(content, indent=2, allow_nan=False) + "\n")


def read_json(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_text(encoding="utf-8-sig"))
    except (OSError, ValueError) as error:
        raise PgrlError(f"Cannot read {path}: {error}. The file is missing or damaged.") from None
    if not isinstance(content, dict):
        raise PgrlError(f"{path} is damaged: it should hold a JSON object.")
    return content
