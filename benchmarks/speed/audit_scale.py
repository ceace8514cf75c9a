"""Time the audit on synthetic features as the number of classes grows: audit_scale.py. Run it on a quiet machine."""

import time

import numpy as np

import pgrl_mm
from benchmarks.ledgers import Ledger
from pgrl_mm.reporting.results import Row, markdown

LEDGER = Ledger("audit-scale", "classes", "size")
CASES = ((100, 40, 12), (1000, 40, 12), (20, 14, 6), (3, 25_000, 600))  # classes, their size, poisoned samples
WIDTH = 128


def measure(classes: int, size: int, poisoned: int) -> Row:
    rng, labels = np.random.default_rng(0), np.repeat(np.arange(classes), size)
    poison, content = np.sort(rng.permutation(size)[:poisoned]), labels.copy()
    content[poison] = rng.integers(1, classes, poisoned)
    features = rng.normal(size=(classes, WIDTH))[content] + rng.normal(size=(len(labels), WIDTH))
    features[poison] += 2 * rng.normal(size=WIDTH)
    began = time.perf_counter()
    accused = [
        row for group in pgrl_mm.audit(features, labels).groups if group.status != "unlikely" for row in group.members
    ]
    found = int(np.isin(poison, accused).sum())
    return {
        "poisoned": poisoned,
        "found": found,
        "others": len(accused) - found,
        "seconds": time.perf_counter() - began,
    }


def audit_at_scale() -> str:
    lines = [
        [
            f"{row['classes']:,} of {row['size']:,}",
            f"{row['found']} of {row['poisoned']}",
            row["others"],
            f"{row['seconds']:.1f}",
        ]
        for row in LEDGER.rows()
    ]
    return markdown(("Classes", "Poison accused", "Others accused", "Seconds"), lines)


TABLES = (audit_at_scale,)

if __name__ == "__main__":
    measure(3, 40, 12)  # imports
    for classes, size, poisoned in CASES:
        if not LEDGER.has(classes, size):
            LEDGER.add(classes, size, **measure(classes, size, poisoned))
