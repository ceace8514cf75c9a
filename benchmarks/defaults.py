"""Time whole runs with default settings, from start to exit: defaults.py DATA SET:DEFENCE:SEED...

DATA holds one folder for each set. Run it on a quiet machine. Each run starts with an empty cache.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import mean
from typing import Any

from pgrl_mm.reporting.results import markdown
from pgrl_mm.reporting.verdict import verdict_label
from pgrl_mm.runs.stored import StoredRun
from pgrl_mm.text import read_table, write_table

LEDGER = Path(__file__).parent / "results" / "defaults.csv"
ATTACKS = {"cifar10": "pattern", "speech_commands": "ultrasonic", "trashnet": "pattern"}
COLUMNS = ("data", "defense", "seed", "attack", "backbone", "precision", "acc", "asr", "tpr", "verdict", "seconds")


def recorded() -> list[dict[str, Any]]:
    return [row for _, row in read_table(LEDGER, COLUMNS)] if LEDGER.exists() else []


def measure(data: Path, defense: str, seed: str) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as scratch:
        run, command = Path(scratch, "run"), [sys.executable, "-m", "pgrl_mm_cli", "train", "--data", str(data)]
        command += ["--attack", ATTACKS[data.name], "--defense", defense, "--seed", seed, "--out", str(run)]
        began = time.perf_counter()
        subprocess.run(command, check=True, env=os.environ | {"PGRL_MM_CACHE": f"{scratch}/cache"})
        seconds = round(time.perf_counter() - began)
        metrics, record = StoredRun(run).metrics, StoredRun(run).record
    verdict = verdict_label(metrics["verdict"]) if metrics["verdict"] else ""
    row = record["settings"] | metrics | {"data": data.name, "attack": ATTACKS[data.name], "verdict": verdict}
    return {column: row.get(column) for column in COLUMNS} | {"seconds": seconds}


def accuracy_per_minute() -> str:
    def column(rows: list[dict[str, Any]], key: str, form: str) -> str:
        values = [float(row[key]) for row in rows]
        extent = f" ({min(values):{form}} to {max(values):{form}})" if len(values) > 1 else ""
        return f"{mean(values):{form}}{extent}"

    lines, ledger = [], recorded()
    for data, attack in ATTACKS.items():
        plain, defended = (
            [row for row in ledger if (row["data"], row["defense"]) == (data, name)] for name in ("none", "pgrl-plus")
        )
        for rows in filter(None, (plain, defended)):
            names = [data, f"`{attack}`", f"`{rows[0]['backbone']}`", f"`{rows[0]['defense']}`", len(rows)]
            asr = column(rows, "asr", ".3f") if plain else "-"
            lines.append([*names, column(rows, "acc", ".3f"), asr, column(rows, "seconds", ".0f")])
    return markdown(("Data", "Attack", "Backbone", "Defence", "Seeds", "ACC", "ASR", "Seconds"), lines)


TABLES = (accuracy_per_minute,)

if __name__ == "__main__":
    if len(sys.argv) < 3:
        sys.exit(__doc__)
    for word in sys.argv[2:]:
        name, defense, seed = word.split(":")
        if not any((row["data"], row["defense"], row["seed"]) == (name, defense, seed) for row in recorded()):
            write_table(LEDGER, COLUMNS, [*recorded(), measure(Path(sys.argv[1], name), defense, seed)])
