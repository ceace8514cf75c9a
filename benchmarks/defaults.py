"""Time whole runs with default settings and no trusted set: defaults.py DATA SET:ATTACK:SEED[:HOW]...

DATA holds one folder for each set. Run it on a quiet machine. A time is from start to exit, with an empty cache.
The attack `none` times the undefended run so too. If HOW is `answered`, a second run answers for every group.
An `untimed` run gives accuracies alone, and uses the usual cache. `pgrl` times that defence, with its trusted set.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import mean

from ledgers import Ledger
from suite import answers_from_truth

from pgrl_mm.files import write_json
from pgrl_mm.reporting.results import Row, markdown
from pgrl_mm.reporting.verdict import verdict_label
from pgrl_mm.runs.stored import StoredRun

LEDGER = Ledger("defaults", "data", "attack", "seed")


def measure(data: Path, attack: str, seed: str, how: str, scratch: Path) -> Row:
    def timed(name: str, cache: str, *options: str) -> tuple[StoredRun, int]:
        command = [sys.executable, "-m", "pgrl_mm_cli", "train", "--data", str(data), "--attack", attack, *options]
        command += ["--trusted", "random" if how == "pgrl" else "none", "--seed", seed, "--out", str(scratch / name)]
        own_cache = {} if how == "untimed" else {"PGRL_MM_CACHE": str(scratch / cache)}
        began = time.perf_counter()
        subprocess.run(command, check=True, env=os.environ | own_cache)
        return StoredRun(scratch / name), round(time.perf_counter() - began)

    run, seconds = timed("defended", "cache", *(("--defense", how) if how == "pgrl" else ()))
    plain, plain_seconds = timed("none", "another-cache" if attack == "none" else "cache", "--defense", "none")
    verdict = run.metrics["verdict"]
    row = {"defense": run.settings.defense, "backbone": run.settings.backbone, "precision": run.settings.precision}
    row |= {key: run.metrics[key] for key in ("acc", "asr")} | {"verdict": verdict and verdict_label(verdict)}
    row |= {f"none_{key}": plain.metrics[key] for key in ("acc", "asr")}
    if how != "untimed":
        row |= {"seconds": seconds, "none_seconds": plain_seconds if attack == "none" else None}
    if how != "answered":
        return row
    answers = answers_from_truth(run, {sample["path"] for sample in run.suspects if sample["suspect"]})
    write_json(scratch / "decisions.json", answers.to_json())
    return row | {"answered_seconds": timed("answered", "cache", "--decisions", str(scratch / "decisions.json"))[1]}


def accuracy_per_minute() -> str:
    def column(rows: list[Row], *keys: str, form: str = ".3f") -> str:
        known = ([row[key] for row in rows if row.get(key) is not None] for key in keys)
        return " / ".join(f"{mean(values):{form}}" for values in known if values)

    def case(row: Row) -> tuple[str, str]:
        return row["data"] + ", under `pgrl`" * (row.get("defense") == "pgrl"), row["attack"]

    lines = []
    for name, attack in sorted(set(map(case, LEDGER.rows()))):
        rows = [row for row in LEDGER.rows() if case(row) == (name, attack)]
        times = (column(rows, key, form=".0f") or "-" for key in ("none_seconds", "seconds", "answered_seconds"))
        lines.append(
            [name, f"`{attack}`", len(rows), column(rows, "none_acc", "none_asr"), column(rows, "acc", "asr"), *times]
        )
    return markdown(
        (
            "Data",
            "Attack",
            "Seeds",
            "`none`: ACC / ASR",
            "Defended",
            "Seconds: `none`",
            "Defended",
            "Again, with answers",
        ),
        lines,
    )


TABLES = (accuracy_per_minute,)

if __name__ == "__main__":
    if len(sys.argv) < 3:
        sys.exit(__doc__)
    for word in sys.argv[2:]:
        name, attack, seed, how = [*word.split(":"), ""][:4]
        if how not in ("", "answered", "untimed", "pgrl"):
            sys.exit(__doc__)
        if not LEDGER.has(name, attack, seed):
            with tempfile.TemporaryDirectory() as folder:
                LEDGER.add(name, attack, seed, **measure(Path(sys.argv[1], name), attack, seed, how, Path(folder)))
