"""Time every command, and `audit`, on a small and a ten times larger input: commands.py WORK [COMMAND...]

The inputs are a tenth of the built-in synthetic sounds and all of them: 160 and 1,600 training clips, with a quarter as
many to test and to predict. `audit` gets 1,600 and 16,000 synthetic features. A command that reads a run has the cache
that its training left, and any other an empty one. So `predict` converts the model, and `predict FILE` is a second
call. `export` has an empty cache too. `review` waits for a person, and begins with less work than `report`.
WORK keeps the inputs and the runs. It takes about three minutes, and needs a quiet machine.
"""

import shutil
import sys
import tempfile
from pathlib import Path

from benchmarks.ledgers import Ledger
from benchmarks.speed.timing import PGRL_MM, cost_of
from pgrl_mm.data.sources.builtin import builtin_folder
from pgrl_mm.reporting.results import Row, markdown

LEDGER = Ledger("commands", "command", "size")
STEPS = {"small": 10, "large": 1}  # of the built-in files, every so many are taken
COMMANDS = {
    "list": "list",
    "reproduce --dry-run": "reproduce main --dry-run --out {out}",
    "inspect": "inspect --data {data}",
    "pick-trusted": "pick-trusted --data {data} --out {out}",
    "poison": "poison --data {data} --attack tone --out {out}",
    "train": "train --data {data} --out {run}",
    "evaluate": "evaluate {run}",
    "predict": "predict {run} {data}/test",
    "predict FILE": "predict {run} {file}",
    "report": "report {run}",
    "trace": "trace {run} {file} --out {out}",
    "clean": "clean {run} --force --out {out}",
    "export": "export {run} --force --out {out}.onnx",
    "benchmark": "benchmark --data {data} --attacks tone --defenses pgrl-plus --out {out}",
    "audit": "",
}
OF_ONE_SIZE = ("list", "reproduce --dry-run", "predict FILE", "export")
AUDIT = """
import sys, numpy as np, pgrl_mm
rng, labels = np.random.default_rng(0), np.arange(int(sys.argv[1])) % 8
pgrl_mm.audit(rng.normal(size=(8, 384))[labels] + rng.normal(size=(len(labels), 384)), labels)
"""


def data_in(folder: Path, step: int) -> Path:
    data, source = folder / "data", builtin_folder("audio")
    if not data.exists():
        for file in sorted(source.glob("*/*/*"))[::step]:
            (copy := data / file.relative_to(source)).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(file, copy)
    return data


def measure(command: str, size: str, work: Path) -> Row:
    data, run, cache = data_in(work / size, STEPS[size]), work / size / "run", work / size / "cache"
    uses_run = "{run}" in COMMANDS[command]
    if command == "train":
        for folder in (run, cache):
            shutil.rmtree(folder, ignore_errors=True)
    elif uses_run and not run.exists():
        measure("train", size, work)
    with tempfile.TemporaryDirectory() as scratch:
        places = {"data": data, "run": run, "file": min(data.glob("test/*/*")), "out": Path(scratch, "out")}
        words = [word.format(**places) for word in COMMANDS[command].split()]
        arguments = [*PGRL_MM, *words] if words else ["-c", AUDIT, 16_000 // STEPS[size]]
        return cost_of(arguments, cache if uses_run and command != "export" else Path(scratch, "cache"))


def commands() -> str:
    def cell(command: str, size: str) -> str:
        rows = LEDGER.rows(command=command, size=size)
        return f"{rows[0]['seconds']:.1f} ({rows[0]['peak_mb']:,})" if rows else "-"

    lines = [[f"`{command}`", cell(command, "small"), cell(command, "large")] for command in COMMANDS]
    return markdown(("Seconds (peak MB)", "Small", "Ten times larger"), lines)


TABLES = (commands,)

if __name__ == "__main__":
    if len(sys.argv) < 2 or not set(sys.argv[2:]) <= set(COMMANDS):
        sys.exit(f"{__doc__}\nThe commands are: {', '.join(map(repr, COMMANDS))}")
    for command in sys.argv[2:] or COMMANDS:
        for size in ("small",) if command in OF_ONE_SIZE else STEPS:
            if not LEDGER.has(command, size):
                LEDGER.add(command, size, **measure(command, size, Path(sys.argv[1]).absolute()))
    print(commands())
