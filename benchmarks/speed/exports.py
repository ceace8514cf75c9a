"""Size and latency of ONNX exports: exports.py [RUN...]

Without arguments, each network is trained for one epoch on noise, since neither figure depends on its weights.
Each RUN is exported in int8 too, and both files are tried on its test set. Run it on a quiet machine.
"""

import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import pgrl_mm
from benchmarks.ledgers import Ledger
from pgrl_mm.reporting.results import Row, markdown
from pgrl_mm.runs.stored import StoredRun, open_run
from pgrl_mm.workflows.export import export_run

NETWORKS, INT8 = Ledger("exports", "backbone", "input"), Ledger("exports-int8", "backbone", "data")
RATE, CLASSES = 16_000, 10
# Each at the input for which it is a default or a fallback: a picture's side, or None for a second of sound.
CASES = (
    *(("dinov2-small", 32), ("dinov2-small", 224), ("efficientnet-lite0", 224), ("small-cnn", 32), ("large-cnn", 32)),
    *(("whisper-tiny", None), ("whisper-base", None), ("tc-resnet", None), ("tf-resnet", None)),
)


def noise(side: int | None, count: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(count)
    x = rng.integers(256, size=(count, side, side, 3), dtype=np.uint8) if side else rng.uniform(-1, 1, (count, RATE))
    return x, np.arange(count) % CLASSES


def exported(run: StoredRun, **options: Any) -> Row:
    with tempfile.TemporaryDirectory() as scratch:
        result = export_run(run, Path(scratch, "model.onnx"), None, force=True, **options)
        found = {"megabytes": result.path.stat().st_size / 1e6, "milliseconds": 1000 * result.seconds}
    return found | {key: result.comparison.exported[key] for key in ("acc", "asr") if result.comparison}


def measure_network(backbone: str, side: int | None) -> None:
    described = f"{side} px" if side else "1 s"
    if not NETWORKS.has(backbone, described):
        with tempfile.TemporaryDirectory() as folder:
            settings = {"backbone": backbone, "defense": "none", "epochs": 1, "sample_rate": None if side else RATE}
            run = pgrl_mm.train(noise(side, 2 * CLASSES), test=noise(side, CLASSES), out=folder, **settings)
            NETWORKS.add(backbone, described, **exported(StoredRun(run.path)))


def measure_int8(run: StoredRun) -> None:
    plain = exported(run) | {key: run.metrics[key] for key in ("acc", "asr")}
    small = {f"int8_{key}": value for key, value in exported(run, quantize="int8", max_loss=1).items()}
    INT8.add(run.settings.backbone, Path(str(run.settings.data)).name, **plain, **small)


def exported_networks() -> str:
    lines = [
        [f"`{row['backbone']}`", row["input"], f"{row['megabytes']:.1f}", f"{row['milliseconds']:.1f}"]
        for row in NETWORKS.rows()
    ]
    return markdown(("Network", "Input", "MB as ONNX", "Milliseconds for one input"), lines)


def int8_exports() -> str:
    def change(row: Row, key: str, digits: int) -> str:
        return f"{row[key]:.{digits}f} → {row[f'int8_{key}']:.{digits}f}"

    lines = [
        [f"`{row['backbone']}`", row["data"], change(row, "megabytes", 1), change(row, "acc", 3)] for row in INT8.rows()
    ]
    return markdown(("Network", "Data", "MB, plain → int8", "ACC"), lines)


TABLES = (exported_networks, int8_exports)

if __name__ == "__main__":
    for name in sys.argv[1:]:
        measure_int8(open_run(Path(name)))
    for case in () if sys.argv[1:] else CASES:
        measure_network(*case)
