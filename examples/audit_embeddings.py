"""Audit embeddings that you already have. Usage: python audit_embeddings.py [FEATURES.npy LABELS.npy]

Without files, it makes synthetic ones, in which 30 samples carry a trigger and the label 0.
"""

import sys

import numpy as np

import pgrl_mm

if len(sys.argv) > 2:
    features, labels = np.load(sys.argv[1]), np.load(sys.argv[2])
else:
    rng = np.random.default_rng(0)
    labels = np.repeat(np.arange(5), 200)
    features = rng.normal(size=(5, 64))[labels] + rng.normal(size=(1000, 64))
    poison = rng.choice(np.flatnonzero(labels != 0), 30, replace=False)
    features[poison] += 2 * rng.normal(size=64)
    labels[poison] = 0

result = pgrl_mm.audit(features, labels)
print(result)
accused = [row for group in result.groups if group.status != "unlikely" for row in group.members]
print(f"Train without these {len(accused)} rows: {accused}")
