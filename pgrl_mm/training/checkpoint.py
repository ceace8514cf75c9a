"""Everything that training needs to go on after an interruption, in one file."""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ..array_files import Arrays, read_arrays, write_arrays


@dataclass
class Checkpoint:
    arrays: Arrays = field(default_factory=dict)
    history: list[dict[str, Any]] = field(default_factory=list)  # one row per finished epoch
    times: dict[str, float] = field(default_factory=dict)

    def finished_epochs(self, stage: str) -> int:
        return sum(row["stage"] == stage for row in self.history)

    def write(self, path: Path) -> None:
        record = json.dumps({"history": self.history, "times": self.times}).encode()
        write_arrays(path, self.arrays | {"record": np.frombuffer(record, np.uint8)})

    @classmethod
    def read(cls, path: Path) -> "Checkpoint":
        if not path.exists():
            return cls()
        arrays = read_arrays(path)
        record = json.loads(arrays.pop("record").tobytes())
        return cls(arrays, record["history"], record["times"])
