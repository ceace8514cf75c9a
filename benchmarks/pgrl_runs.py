"""The runs behind docs/pgrl.md's results: pgrl_runs.py DATA SET:ATTACK:SEED[:DEFENCES[:BACKBONE]]...

DATA holds one folder for each set. The target follows from the seed, and ten benign samples of each class are trusted.
All else is default. DEFENCES are joined by commas, and are `pgrl` if left out. Finished cases are skipped.
A BACKBONE such as whisper-tiny@0.25 has that share of its top fine-tuned.
"""

import logging
import sys
import tempfile
from pathlib import Path

from published_method import LEDGER
from real_sets import folder_of
from suite import ATTACKED_TESTS, shares

from pgrl_mm.data.dataset import plan_dataset
from pgrl_mm.settings import Settings
from pgrl_mm.workflows.train.start import plan_reading, start


def measure(data: Path, name: str, attack: str, seed: str, defenses: str = "pgrl", backbone: str = "default") -> None:
    wanted = [defense for defense in defenses.split(",") if not LEDGER.has(name, attack, seed, defense, backbone)]
    if not wanted:
        return
    folder = folder_of(data, name, None if attack == "none" else ATTACKED_TESTS)
    network, _, share = backbone.partition("@")
    chosen = {"backbone": None if network == "default" else network, "fine_tune": float(share) if share else None}
    settings = Settings.parse({"data": str(folder), "seed": seed} | chosen)
    classes = sorted({entry.label for entry in plan_dataset(settings).train})
    target = None if attack == "none" else classes[int(seed) % len(classes)]
    settings = settings.changed(attack=attack, target=target) if target else settings.changed(trusted="random")
    reading = plan_reading(settings, defenses=wanted)
    with tempfile.TemporaryDirectory() as scratch:
        plain = start(settings.changed(defense="none"), Path(scratch, "none"), reading=reading)
        for defense in wanted:
            run = start(settings.changed(defense=defense), Path(scratch, defense), reading=reading)
            row = {"network": run.settings.backbone, "target": target} | shares(plain, "none_") | shares(run, "")
            LEDGER.add(name, attack, seed, defense, backbone, **row, tpr=run.metrics["tpr"], fpr=run.metrics["fpr"])


if __name__ == "__main__":
    if len(sys.argv) < 3:
        sys.exit(__doc__)
    logging.getLogger("pgrl_mm").setLevel(logging.ERROR)
    for word in sys.argv[2:]:
        measure(Path(sys.argv[1]), *word.split(":"))
