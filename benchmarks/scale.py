"""Time per epoch and the process's own memory as synthetic data grows. Linux only; run on a quiet machine.

Usage: python benchmarks/scale.py image|audio SAMPLES [CLASSES [DEFENSE [EPOCHS]]]
"""

import os
import re
import sys
import tempfile
import threading
import time
from pathlib import Path

import numpy as np

import pgrl_mm
from pgrl_mm.modalities.audio.format import AudioFormat
from pgrl_mm.modalities.image.format import ImageFormat
from pgrl_mm.text import read_table

FORMS = {
    "image": ImageFormat(height=32, width=32, channels=3),
    "audio": AudioFormat(sample_rate=16_000, length=16_000),
}


def write_noise(folder: Path, modality: str, samples: int, classes: int) -> None:
    form, rng = FORMS[modality], np.random.default_rng(0)
    templates = rng.integers(0, 128, (classes, *form.shape), form.dtype)
    for split, count in (("train", samples), ("test", 10 * classes), ("trusted", 10 * classes)):
        for label in range(classes):
            (folder / split / str(label)).mkdir(parents=True)
        for i in range(count):
            sample = templates[i % classes] + rng.integers(0, 128, form.shape, form.dtype)
            form.write(sample, folder / split / str(i % classes) / f"{i}{form.lossless_extension}")


def watch_memory(readings: list[int]) -> None:
    """Anonymous memory only: pages of the mapped cache belong to the system, which drops them at need."""
    while match := re.search(r"RssAnon:\s+(\d+)", Path("/proc/self/status").read_text()):
        readings.append(int(match[1]))
        time.sleep(0.1)


def main(modality: str, samples: str, classes: str = "10", defense: str = "none", epochs: str = "1") -> None:
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["PGRL_MM_CACHE"] = f"{scratch}/cache"
        write_noise(Path(scratch, "data"), modality, int(samples), int(classes))
        readings: list[int] = []
        threading.Thread(target=watch_memory, args=(readings,), daemon=True).start()
        backbone = "small-cnn" if modality == "image" else None
        run = pgrl_mm.train(
            f"{scratch}/data", defense=defense, epochs=int(epochs), backbone=backbone, out=f"{scratch}/run"
        )
        history = [row for _, row in read_table(run.path / "history.csv", ("stage", "seconds"))]
        seconds = np.mean([float(row["seconds"]) for row in history if row["stage"] == "train"])
        gigabytes = max(readings) / 2**20
        print(f"| {modality} | {int(samples):,} | {classes} | `{defense}` | {seconds:.1f} s | {gigabytes:.2f} GB |")


if __name__ == "__main__":
    main(*sys.argv[1:])
