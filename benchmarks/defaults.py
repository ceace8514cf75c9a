"""Time whole runs on clean data, with and without the defence: defaults.py DATA SET:SEED...

DATA holds one folder for each set. Run it on a quiet machine. A time is from start to exit, with default settings and
an empty cache.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from ledgers import Ledger

from pgrl_mm.reporting.results import Row, markdown
from pgrl_mm.runs.stored import StoredRun

LEDGER = Ledger("defaults", "data", "seed")


def timed_run(data: Path, out: Path, cache: str, *flags: str) -> tuple[StoredRun, float]:
    command = [sys.executable, "-m", "pgrl_mm_cli", "train", "--data", str(data), "--out", str(out), *flags]
    began = time.perf_counter()
    subprocess.run(command, check=True, env=os.environ | {"PGRL_MM_CACHE": cache})
    return StoredRun(out), time.perf_counter() - began


def measure(data: Path, seed: str, defense: str) -> Row:
    with tempfile.TemporaryDirectory() as scratch:
        run, seconds = timed_run(data, Path(scratch, "run"), scratch, "--defense", defense, "--seed", seed)
        prefix = "none_" * (defense == "none")
        return {f"{prefix}acc": run.metrics["acc"], f"{prefix}seconds": seconds}


def whole_runs() -> str:
    lines = [
        [
            row["data"],
            f"{row['acc']:.3f}",
            *(f"{row[key]:.0f}" for key in ("none_seconds", "seconds")),
            f"{row['seconds'] / row['none_seconds']:.2f}",
        ]
        for row in LEDGER.rows()
    ]
    return markdown(("Data", "ACC", "Seconds: `none`", "`pgrl-plus`", "Ratio"), lines)


TABLES = (whole_runs,)

if __name__ == "__main__":
    if len(sys.argv) < 3:
        sys.exit(__doc__)
    for name, seed in (word.split(":") for word in sys.argv[2:]):
        if not LEDGER.has(name, seed):
            data = Path(sys.argv[1], name)
            LEDGER.add(name, seed, **measure(data, seed, "none"), **measure(data, seed, "pgrl-plus"))
