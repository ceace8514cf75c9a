"""Try backbones in every export format. Usage: python benchmarks/exports.py [BACKBONE...]"""

import sys
import tempfile

import numpy as np

import pgrl_mm
from pgrl_mm.catalog import BACKBONES
from pgrl_mm.workflows.export import SUFFIXES

for name in sys.argv[1:] or BACKBONES:
    rng, labels = np.random.default_rng(0), np.arange(4) % 2
    shape = (32, 32, 3) if BACKBONES[name].modalities == ("image",) else (4000,)
    data = (rng.random((4, *shape)), labels)
    with tempfile.TemporaryDirectory() as scratch:
        run = pgrl_mm.train(
            data, test=data, backbone=name, defense="none", epochs=1, sample_rate=16_000, out=f"{scratch}/run"
        )
        for kind, suffix in SUFFIXES.items():
            try:
                run.export(f"{scratch}/model{suffix}")
                print(name, kind, "works", flush=True)
            except pgrl_mm.PgrlError as error:
                print(name, kind, error, flush=True)
