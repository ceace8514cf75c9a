"""Training time with default threads, one thread and all threads, beside busy processes. Run on a quiet machine."""

import os
import subprocess
import sys
import tempfile
import time

import numpy as np
import torch

import pgrl_mm


def seconds(threads: int | None) -> float:
    """None leaves the choice to the trainer."""
    os.environ.pop("OMP_NUM_THREADS", None)
    if threads:
        os.environ["OMP_NUM_THREADS"] = str(threads)
    torch.set_num_threads(threads or CORES)
    with tempfile.TemporaryDirectory() as folder:
        return pgrl_mm.train(DATA, defense="none", epochs=3, out=f"{folder}/run").metrics["train_seconds"]


CORES, rng = torch.get_num_threads(), np.random.default_rng(0)
DATA = rng.integers(0, 256, (5000, 32, 32, 3), np.uint8), rng.integers(10, size=5000)
pgrl_mm.train(DATA, defense="none", epochs=1, limit=500, out=tempfile.mkdtemp())  # warms the process up
print("| Busy processes | Default | One thread | All threads |\n| --- | --- | --- | --- |")
for count in range(3):
    busy = [subprocess.Popen([sys.executable, "-c", "while True: pass"]) for _ in range(count)]
    try:
        time.sleep(0.2)
        times = [seconds(None), seconds(1), None if count else seconds(CORES)]
    finally:
        for process in busy:
            process.kill()
    print(f"| {count} |", " | ".join(f"{value:.1f} s" if value else "-" for value in times), "|", flush=True)
