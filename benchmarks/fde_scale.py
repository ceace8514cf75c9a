"""Processor time and peak memory of one FDE update on synthetic features.

Usage: python benchmarks/fde_scale.py SAMPLES CLASSES
"""

import resource
import sys
import time

import numpy as np

from pgrl_mm.defenses.pgrl.defense import Pgrl
from pgrl_mm.defenses.pgrl.fde import class_parts, densities

samples, classes = map(int, sys.argv[1:])
labels = np.concatenate([np.arange(count) % classes for count in (samples, 10 * classes)])
rng = np.random.default_rng(0)
defaults, start = Pgrl(), time.process_time()
for part, trusted in class_parts(labels, samples, seed=0):
    densities(rng.standard_normal((len(part) + len(trusted), 2048), np.float32), len(part), defaults, seed=0)
gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
print(f"{samples:,} samples in {classes} classes: {time.process_time() - start:.0f} s, {gigabytes:.2f} GB")
