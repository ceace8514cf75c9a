"""DINOv2's accuracy on small pictures, by the side to which it enlarges them: enlargement.py DATA SET...

A draw of the training split is cut in two, so no test picture is seen.
"""

import logging
import sys
import tempfile
from pathlib import Path

from ledgers import Ledger, figures

from pgrl_mm.reporting.results import markdown
from pgrl_mm.seeds import derive_rng
from pgrl_mm.settings import Settings
from pgrl_mm.workflows.train.start import plan_reading, start

LEDGER = Ledger("enlargement", "data", "side")
SIDES, SAMPLES, VALIDATED, SEED = (98, 112, 140, 168), 700, 300, 100


def measure(data: Path, side: int) -> float:
    settings = Settings(data=str(data), backbone="dinov2-small", defense="none", enlarge_to=side, seed=SEED)
    reading = plan_reading(settings)
    drawn = [reading.plan.train[row] for row in derive_rng(SEED, "cut").permutation(len(reading.plan.train))[:SAMPLES]]
    reading.plan.train, classes = drawn[VALIDATED:], {entry.label for entry in drawn[VALIDATED:]}
    reading.plan.test = [entry for entry in drawn[:VALIDATED] if entry.label in classes]
    with tempfile.TemporaryDirectory() as folder:
        return start(settings, Path(folder), reading=reading).metrics["acc"]


def enlargement() -> str:
    names = dict.fromkeys(row["data"] for row in LEDGER.rows())
    lines = [[name, *(figures(*LEDGER.rows(data=name, side=side), "acc") for side in SIDES)] for name in names]
    return markdown(("Data", *(f"{side} px" for side in SIDES)), lines)


TABLES = (enlargement,)

if __name__ == "__main__":
    if len(sys.argv) < 3:
        sys.exit(__doc__)
    logging.getLogger("pgrl_mm").setLevel(logging.ERROR)
    for name, side in ((name, side) for name in sys.argv[2:] for side in SIDES):
        if not LEDGER.has(name, side):
            LEDGER.add(name, side, acc=measure(Path(sys.argv[1], name), side))
