"""Tables that hold the pixels themselves, as Fashion-MNIST's and FER2013's do."""

import re
from contextlib import suppress
from itertools import islice
from pathlib import Path

from .table import MissingFilesError, Table

_FEWEST_VALUES = 64  # of the smallest pictures in use
_NUMBER = re.compile(r"(?<![\w.])\d+(\.\d*)?(e[-+]?\d+)?(?![\w.])")


def refuse_values(path: Path, table: Table | None) -> None:
    """For a table that names no files. `table` is None if not even its columns were found."""
    rows = [" ".join(cells) for _, cells in table.rows[:3]] if table else []
    if table is None and path.suffix.lower() != ".json":
        with suppress(OSError), path.open("rb") as stream:
            rows = [line[: 2**16].replace(b"\0", b"").decode("latin-1") for line in islice(stream, 8)][-3:]
    if rows and sum(len(_NUMBER.findall(row)) >= _FEWEST_VALUES for row in rows) >= min(2, len(rows)):
        raise MissingFilesError(
            f"{path} holds pixels or other values, not the names of files. Reshape them to (samples, height, width), "
            "or to (clips, samples) for sound, save them as an .npz with np.savez(FILE, x=values, y=labels), and pass "
            "that as --data."
        ) from None
