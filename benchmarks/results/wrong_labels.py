"""The list of wrong labels beside cleanlab's: wrong_labels.py RECORDINGS SET:SEED...

RECORDINGS comes from record.py. A twentieth of the labels is redrawn, and both lists are cut to the number
that changed. It needs `pip install cleanlab`.
"""

import sys
from pathlib import Path

import numpy as np
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import cross_val_predict
from sklearn.preprocessing import scale

from benchmarks.ledgers import Ledger, figures
from pgrl_mm.array_files import read_arrays
from pgrl_mm.defenses.pgrl.lcv import label_deficit
from pgrl_mm.defenses.plus.label_model import LabelModel
from pgrl_mm.defenses.principal import principal_points
from pgrl_mm.reporting.results import Row, markdown

LEDGER = Ledger("wrong-labels", "data", "seed")


def measure(folder: Path, seed: int) -> Row:
    from cleanlab.rank import get_label_quality_scores

    recorded = read_arrays(folder / "set.npz")
    features, truth = recorded["features"].astype(np.float32), recorded["labels"]
    rng, classes = np.random.default_rng(seed), truth.max() + 1
    labels = np.where(rng.random(len(truth)) < 0.05, rng.integers(classes, size=len(truth)), truth)
    model = LabelModel(principal_points(features.__getitem__, len(labels)), labels, classes)
    ours = label_deficit(model.steady_scores, labels)
    row = {"wrong": int((labels != truth).sum())}
    doubts = {"ours": ours}
    # cleanlab leaves the classifier to its user: here scikit-learn's default, and a penalty that suits wide features.
    for name, inverse_penalty in (("cleanlab", 1.0), ("cleanlab_penalised", 0.001)):
        theirs = LogisticRegression(C=inverse_penalty, max_iter=200)
        beliefs = cross_val_predict(theirs, scale(features.astype(float)), labels, cv=5, method="predict_proba")
        doubts[name] = -get_label_quality_scores(labels, beliefs)
    return row | {
        name: float((labels != truth)[np.argsort(-doubt)[: row["wrong"]]].mean()) for name, doubt in doubts.items()
    }


def wrong_labels() -> str:
    lines = [
        [row["data"], row["wrong"], *(figures(row, key) for key in ("ours", "cleanlab", "cleanlab_penalised"))]
        for row in LEDGER.rows()
    ]
    return markdown(("Data", "Wrong labels", "Our precision", "cleanlab, C = 1", "C = 0.001"), lines)


TABLES = (wrong_labels,)

if __name__ == "__main__":
    if len(sys.argv) < 3:
        sys.exit(__doc__)
    for name, seed in (word.split(":") for word in sys.argv[2:]):
        if not LEDGER.has(name, seed):
            LEDGER.add(name, seed, **measure(Path(sys.argv[1], name), int(seed)))
