"""Time whole defended runs under attack: under_attack.py DATA RUNS SET:ATTACK:EFFORT:SEED...

DATA holds one folder for each set, and the runs are kept in RUNS. Run it on a quiet machine. A time is from start to
exit, with no trusted set and an empty cache. The undefended run follows on the same cache, and is not timed.
"""

import sys
import tempfile
from pathlib import Path

import torch
from defaults import timed_run
from ledgers import Ledger, figures

from pgrl_mm.reporting.results import Row, markdown
from pgrl_mm.training.devices import choose_precision

# A processor's precision sets its speed, so each has a ledger.
LEDGERS = {name: Ledger(f"under-attack-{name}", "data", "attack", "effort", "seed") for name in ("bfloat16", "float32")}


def measure(data: Path, runs: Path, attack: str, effort: str, seed: str) -> Row:
    flags = ["--attack", attack, "--effort", effort, "--seed", seed, "--trusted", "none"]
    out = runs / f"{data.name}-{attack}-{effort}-{seed}"
    with tempfile.TemporaryDirectory() as cache:
        run, seconds = timed_run(data, out, cache, *flags)
        plain, _ = timed_run(data, out.with_name(f"{out.name}-none"), cache, *flags, "--defense", "none")
    found = {key: run.metrics[key] for key in ("acc", "asr", "tpr", "fpr")}
    undefended = {f"none_{key}": plain.metrics[key] for key in ("acc", "asr")}
    return {"backbone": run.settings.backbone, **found, **undefended, "seconds": seconds}


def runs_under_attack() -> str:
    lines = [
        [
            row["data"],
            f"`{row['attack']}`",
            f"`{row['effort']}`",
            precision,
            figures(row, "none_acc", "none_asr"),
            figures(row, "acc", "asr"),
            f"{row['seconds']:.0f}",
        ]
        for precision, ledger in LEDGERS.items()
        for row in ledger.rows()
    ]
    return markdown(("Data", "Attack", "Effort", "Precision", "`none`: ACC / ASR", "`pgrl-plus`", "Seconds"), lines)


TABLES = (runs_under_attack,)

if __name__ == "__main__":
    if len(sys.argv) < 4:
        sys.exit(__doc__)
    ledger = LEDGERS[choose_precision("auto", torch.device("cpu"))]
    for name, *case in (word.split(":") for word in sys.argv[3:]):
        if not ledger.has(name, *case):
            ledger.add(name, *case, **measure(Path(sys.argv[1], name), Path(sys.argv[2]), *case))
