"""The size and accuracy of a run's int8 export, beside its plain one. Usage: python benchmarks/int8.py RUN..."""

import sys
import tempfile
from pathlib import Path

from pgrl_mm.runs.stored import open_run
from pgrl_mm.workflows.export import export_run

for folder in sys.argv[1:]:
    run = open_run(Path(folder))
    with tempfile.TemporaryDirectory() as scratch:
        plain = export_run(run, Path(scratch, "plain.onnx"), None)
        small = export_run(run, Path(scratch, "int8.onnx"), None, quantize="int8", max_loss=1)
        ratio = small.path.stat().st_size / plain.path.stat().st_size
        print(run.settings.backbone, plain, small, f"That is {ratio:.3f} times the size.", sep="\n", flush=True)
