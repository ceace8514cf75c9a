"""Undefended accuracy on clean data, by the kind of network: backbones.py DATA KIND SEED [SET...]

DATA holds one folder for each set. The kinds are `default`, which leaves the choice to the run, `fine-tuned` and `own`.
"""

import sys
import tempfile
from pathlib import Path
from statistics import mean
from typing import Any

from ledgers import Ledger, figures
from real_sets import DEVELOPMENT, HELD_OUT, folder_of

import pgrl_mm
from pgrl_mm.backbones import HUB_DEFAULTS, LITE0, default_backbone
from pgrl_mm.reporting.results import markdown
from pgrl_mm.runs.stored import StoredRun
from pgrl_mm.settings import Settings
from pgrl_mm.workflows.train.start import plan_reading

LEDGER = Ledger("backbones", "data", "kind", "seed")
KINDS = ("default", "fine-tuned", "own")
TOLERATED = 0.015


def settings_for(data: Path, kind: str) -> dict[str, Any]:
    if kind == "default":
        return {}
    plan = plan_reading(Settings(data=str(data), defense="none")).plan
    if kind == "own":
        return {"backbone": default_backbone(plan.modality, len(plan.train))}
    return {"backbone": LITE0 if plan.modality == "image" else HUB_DEFAULTS["audio"], "fine_tune": 0.25}


def measure(data: Path, kind: str, seed: int) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        run = StoredRun(pgrl_mm.train(data, defense="none", seed=seed, out=folder, **settings_for(data, kind)).path)
        found = {key: run.metrics[key] for key in ("acc", "calibration_error")}
        return {"backbone": run.settings.backbone, "input": run.form.describe(), **found}


def backbones() -> str:
    """The sets where the default is not the best within `TOLERATED`, and the means over all."""
    names = [name for name in (*DEVELOPMENT, *HELD_OUT) if LEDGER.rows(data=name, kind="default")]
    rows = {name: [LEDGER.rows(data=name, kind=kind)[0] for kind in KINDS] for name in names}
    lines = [
        [name, *(figures(row, "acc") for row in three), figures(three[0], "calibration_error")]
        for name, three in rows.items()
        if max(row["acc"] for row in three) - three[0]["acc"] > TOLERATED
    ]
    for label, some in (("development", DEVELOPMENT), ("held-out", HELD_OUT)):
        columns = zip(*(rows[name] for name in some), strict=True)
        means = (f"{mean(row['acc'] for row in column):.3f}" for column in columns)
        error = mean(rows[name][0]["calibration_error"] for name in some)
        lines.append([f"Mean of {len(some)} {label} sets", *means, f"{error:.3f}"])
    return markdown(("Data", "ACC: default", "Fine-tuned", "Our own", "The default's calibration error"), lines)


TABLES = (backbones,)

if __name__ == "__main__":
    if len(sys.argv) < 4 or sys.argv[2] not in KINDS:
        sys.exit(__doc__)
    root, kind, seed, *names = sys.argv[1:]
    for name in names or (*DEVELOPMENT, *HELD_OUT):
        if not LEDGER.has(name, kind, seed):
            LEDGER.add(name, kind, seed, **measure(folder_of(Path(root), name), kind, int(seed)))
