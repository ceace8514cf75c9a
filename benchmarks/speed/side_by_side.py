"""Time `pgrl-mm train` beside other programs on one data set: side_by_side.py FOLDER PROGRAM...

A PROGRAM is `ours`, which is this checkout; `none`, the same without a defence; `busy`, the same beside
a process that keeps one core busy; `script`, which is usual_script.py; or the path of another checkout, whose rows get
its folder's name. Each runs with default settings and an empty cache, from start to exit. Hub models must be cached
already. Measure a set's programs in one sitting on a quiet machine.
"""

import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path

from benchmarks.ledgers import Ledger
from benchmarks.speed.timing import CHECKOUT, PGRL_MM, cost_of
from pgrl_mm.reporting.results import Row, markdown

LEDGER = Ledger("side-by-side", "data", "program")
OURS, NONE, BUSY, SCRIPT = "ours", "none", "busy", "script"


@contextmanager
def busy_core() -> Iterator[None]:
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as process:
        try:
            yield
        finally:
            process.kill()


def measure(data: Path, program: str) -> Row:
    with tempfile.TemporaryDirectory() as folder, busy_core() if program == BUSY else nullcontext():
        cache, run = Path(folder, "cache"), Path(folder, "run")
        if program == SCRIPT:
            run.mkdir()
            cost = cost_of([Path(__file__).resolve().with_name("usual_script.py"), data, run / "metrics.json"], cache)
        else:
            checkout = CHECKOUT if program in (OURS, NONE, BUSY) else Path(program)
            options = ["--defense", NONE] * (program == NONE)
            cost = cost_of([*PGRL_MM, "train", "--data", data, "--out", run, *options], cache, checkout)
        return cost | {"acc": json.loads((run / "metrics.json").read_text("utf-8"))["acc"]}


def side_by_side() -> str:
    """Each other program's time is also given as a multiple of ours."""
    others = {SCRIPT: "The script", NONE: "Without a defence", BUSY: "Beside a busy core"}
    programs = list(dict.fromkeys([OURS, SCRIPT, *(row["program"] for row in LEDGER.rows())]))

    def cell(ours: Row, program: str) -> str:
        for row in LEDGER.rows(data=ours["data"], program=program):
            ratio = f" ({row['seconds'] / ours['seconds']:.2f}×)" * (program != OURS)
            return f"{row['acc']:.3f} in {row['seconds']:.0f} s{ratio}"
        return "-"

    header = ["Data", "`pgrl-mm train`", *(others.get(name, "The last release") for name in programs[1:])]
    return markdown(
        header, [[row["data"], *(cell(row, name) for name in programs)] for row in LEDGER.rows(program=OURS)]
    )


def beside_a_script() -> str:
    pairs = [(row, *LEDGER.rows(data=row["data"], program=OURS)) for row in LEDGER.rows(program=SCRIPT)]
    lines = [
        [ours["data"], f"{script['acc']:.3f}", f"{ours['acc']:.3f}", f"{script['seconds'] / ours['seconds']:.1f}"]
        for script, ours in pairs
    ]
    return markdown(("Data", "ACC: the script", "ACC: `pgrl-mm train`", "Times as fast"), lines)


TABLES = (side_by_side, beside_a_script)

if __name__ == "__main__":
    if len(sys.argv) < 3:
        sys.exit(__doc__)
    data = Path(sys.argv[1]).absolute()
    for program in sys.argv[2:]:
        if not LEDGER.has(data.name, name := Path(program).name):
            LEDGER.add(data.name, name, **measure(data, program))
        print(LEDGER.rows(data=data.name)[-1])
