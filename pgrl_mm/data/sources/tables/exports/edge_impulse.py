"""Edge Impulse's `info.labels`, which lies in each split's folder, above them, or both."""

from collections.abc import Iterable
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any

from ..table import SEVERAL, MissingFilesError, Table, reading_record

NAME = "Edge Impulse"
_OWN_KINDS = (".json", ".cbor")
_LEFT_TO_CHANCE = "split"  # the category of a file that has no split yet


def describes(document: Any) -> bool:
    files = document.get("files") if isinstance(document, dict) and "version" in document else None
    return isinstance(files, list) and any(isinstance(f, dict) and isinstance(f.get("label"), dict) for f in files)


def table_of(path: Path, document: Any) -> Table:
    rows = []
    for number, file in enumerate(document["files"], 1):
        with reading_record(f"file {number}"):
            rows.append(_row(file))
    if all(name.endswith(_OWN_KINDS) for name, *_ in rows):
        raise _needs_wav(path.parent)
    return Table.of_labels(path, rows, "file")


def refuse_own_samples(root: Path, files: Iterable[str]) -> None:
    for file in islice((file for file in files if file.endswith(_OWN_KINDS) and Path(file).is_file()), 5):
        with suppress(OSError), open(file, "rb") as stream:
            if b"payload" in (start := stream.read(4096)) and b"interval_ms" in start:
                raise _needs_wav(root)


def _needs_wav(folder: Path) -> MissingFilesError:
    return MissingFilesError(
        f"The samples in {folder} are in {NAME}'s own JSON or CBOR format. Export the project again, with sound as WAV."
    )


def _row(file: dict[str, Any]) -> list[str]:
    label, category = file.get("label") or {}, str(file.get("category") or "")
    parts = {"label": [label], "multi-label": label.get("labels")}.get(label.get("type", "label")) or []
    names = dict.fromkeys(part.get("label") or "" for part in parts)
    return [str(file["path"]), SEVERAL.join(names), "" if category == _LEFT_TO_CHANCE else category]
