"""How many ordinary and foreign inputs `predict` flags: unfamiliar.py DATA [SET[:BACKBONE]...]

DATA holds the sets of real_sets.py. A model is trained on each with the default defence, and is shown its own test
inputs and those of the other sets of its modality. The measures and their bars were chosen on TUNED_ON and esc10.
"""

import sys
import tempfile
from pathlib import Path
from statistics import mean

import numpy as np

import pgrl_mm
from benchmarks.ledgers import Ledger
from pgrl_mm.reporting.results import Row, markdown

LEDGER = Ledger("unfamiliar", "data", "backbone")
SOUNDS = ("fsdd", "heart_sounds", "drum_strokes", "instruments", "speech_commands", "emodb")
PICTURES = ("neu_steel", "brain_mri", "potato_leaves", "imagenette", "trashnet", "eth80")
TUNED_ON = (*SOUNDS[3:], *PICTURES[3:])
SETS = (*SOUNDS[:3], *PICTURES[:3], "instruments", "imagenette", "fsdd:tc-resnet")
TRAINING, TESTS, FOREIGN, SEED = 600, 200, 20, 100  # FOREIGN: of each other set


def some_tests(folder: Path, count: int) -> list[Path]:
    split = next((folder / name for name in ("test", "val") if (folder / name).exists()), folder)
    files = sorted(split.glob("*/*"))
    return [files[row] for row in np.random.default_rng(SEED).permutation(len(files))[:count]]


def measure(data: Path, name: str, backbone: str) -> None:
    tests, others = some_tests(data / name, TESTS), set(SOUNDS if name in SOUNDS else PICTURES) - {name}
    with tempfile.TemporaryDirectory() as folder:
        test, chosen = (tests, [path.parent.name for path in tests]), None if backbone == "default" else backbone
        run = pgrl_mm.train(data / name, test=test, backbone=chosen, limit=TRAINING, seed=SEED, out=folder)
        shares = {
            other: mean(row["flag"] == "unfamiliar" for row in run.predict(some_tests(data / other, FOREIGN)))
            for other in sorted(others)
        }
        found = {key: run.metrics[key] for key in ("advice", "acc", "flagged", "unfamiliar")}
        least = min(shares, key=shares.__getitem__)
        found |= {"foreign": float(mean(shares.values())), "least_data": least, "least": float(shares[least])}
        LEDGER.add(name, backbone, **found)


def unfamiliar_inputs() -> str:
    def line(row: Row) -> list[str]:
        remarks = [f"`{row['backbone']}`"] * (row["backbone"] != "default") + ["tuned on"] * (row["data"] in TUNED_ON)
        remarks += [f"advice `{row['advice']}`"] * (row["advice"] != "deploy")  # its suspected groups are flagged too
        return [
            ", ".join([row["data"], *remarks]),
            f"{row['acc']:.2f}",
            f"{row['flagged']:.1%}",
            f"{row['foreign']:.0%}",
        ]

    return markdown(
        ("Trained on", "ACC", "Own test inputs flagged", "Other sets' flagged"), [*map(line, LEDGER.rows())]
    )


TABLES = (unfamiliar_inputs,)

if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    for case in sys.argv[2:] or SETS:
        name, backbone = (*case.split(":"), "default")[:2]
        if not LEDGER.has(name, backbone):
            measure(Path(sys.argv[1]), name, backbone)
