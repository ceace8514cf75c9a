"""Undefended accuracy on clean data: backbones.py DATA SET:BACKBONE:SEED...

DATA holds one folder for each set. The backbone `default` leaves the choice to the run.
"""

import sys
import tempfile
from pathlib import Path

from ledgers import Ledger, figures
from real_sets import DEVELOPMENT, folder_of

import pgrl_mm
from pgrl_mm.reporting.results import markdown
from pgrl_mm.runs.stored import StoredRun

LEDGER = Ledger("backbones", "data", "asked", "seed")
AS_PUBLISHED = {"head_solver": "gradient", "enlarge_to": 112}


def measure(data: Path, asked: str, seed: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        backbone = None if asked == "default" else asked
        run = StoredRun(
            pgrl_mm.train(data, backbone=backbone, defense="none", seed=seed, out=folder, **AS_PUBLISHED).path
        )
        found = {"backbone": run.settings.backbone, "input": run.form.describe(), "acc": run.metrics["acc"]}
    LEDGER.add(data.name, asked, seed, **found)


def backbones() -> str:
    lines = []
    for name in DEVELOPMENT:
        rows = [row for row in LEDGER.rows() if row["data"].split("-")[0] == name]
        default, other = (
            next((r for r in rows if (r["asked"] == "default") == is_it), None) for is_it in (True, False)
        )
        if default and other:
            lines.append([name, figures(default, "acc"), f"`{other['backbone']}`", figures(other, "acc")])
    return markdown(("Data", "ACC, by default", "Without hub models", "ACC"), lines)


TABLES = (backbones,)

if __name__ == "__main__":
    if len(sys.argv) < 3:
        sys.exit(__doc__)
    for word in sys.argv[2:]:
        name, asked, seed = word.split(":")
        if not LEDGER.has((data := folder_of(Path(sys.argv[1]), name)).name, asked, seed):
            measure(data, asked, int(seed))
