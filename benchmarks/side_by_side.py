"""Time `pgrl-mm train` beside other programs on one data set: side_by_side.py FOLDER PROGRAM...

A PROGRAM is `ours`, which is this checkout; `script`, which is usual_script.py; `busy`, which is this checkout beside a
process that keeps one core busy; or the path of another checkout, whose rows get its folder's name. Each runs with
default settings and an empty cache, from start to exit. Hub models must be cached already. Measure a set's programs in
one sitting on a quiet machine.
"""

import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path

from ledgers import Ledger
from timing import CHECKOUT, PGRL_MM, cost_of

from pgrl_mm.reporting.results import Row, markdown

LEDGER = Ledger("side-by-side", "data", "program")
OURS, SCRIPT, BUSY = "ours", "script", "busy"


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
            checkout = CHECKOUT if program in (OURS, BUSY) else Path(program)
            cost = cost_of([*PGRL_MM, "train", "--data", data, "--out", run], cache, checkout)
        return cost | {"acc": json.loads((run / "metrics.json").read_text("utf-8"))["acc"]}


def pairs(*programs: str) -> list[tuple[Row, Row]]:
    """Each row of these programs, with ours on the same data."""
    others = [row for row in LEDGER.rows() if row["program"] in programs]
    return [(other, ours) for other in others for ours in LEDGER.rows(data=other["data"], program=OURS)]


def both(other: Row, ours: Row) -> list[str]:
    return [other["data"], *(f"{row['acc']:.3f} in {row['seconds']:.0f} s" for row in (other, ours))]


def beside_a_script() -> str:
    lines = [[*both(other, ours), f"{other['seconds'] / ours['seconds']:.1f}"] for other, ours in pairs(SCRIPT)]
    return markdown(("Data", "ACC: the script", "`pgrl-mm train`", "Times as fast"), lines)


def beside_another_checkout() -> str:
    checkouts = {row["program"] for row in LEDGER.rows()} - {OURS, SCRIPT, BUSY}
    lines = [[*both(other, ours), f"{ours['seconds'] / other['seconds']:.2f}"] for other, ours in pairs(*checkouts)]
    return markdown(("Data", "ACC: the last release", "This one", "Share of the time"), lines)


def beside_a_busy_core() -> str:
    lines = [[*both(other, ours), f"{other['seconds'] / ours['seconds']:.2f}"] for other, ours in pairs(BUSY)]
    return markdown(("Data", "ACC: beside a busy core", "Alone", "Times as long"), lines)


TABLES = (beside_a_script, beside_another_checkout, beside_a_busy_core)

if __name__ == "__main__":
    if len(sys.argv) < 3:
        sys.exit(__doc__)
    data = Path(sys.argv[1]).absolute()
    for program in sys.argv[2:]:
        if not LEDGER.has(data.name, name := Path(program).name):
            LEDGER.add(data.name, name, **measure(data, program))
        print(LEDGER.rows(data=data.name)[-1])
