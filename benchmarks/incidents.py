"""What suite.py measures of `trace`, and of `audit` beside other tools, on each of its undefended runs.

The data is described once, and then goes to the functions on arrays that the commands call. Retraining is the
undefended head without the proposed samples. The other tools are the packages cleanlab and
adversarial-robustness-toolbox.
"""

from statistics import mean
from typing import Any

import numpy as np
from default_defence import is_removed, share
from ledgers import Ledger

import pgrl_mm
from pgrl_mm.attacks.backdoor import POISON
from pgrl_mm.attacks.simulation import Simulation
from pgrl_mm.data.samples import Samples
from pgrl_mm.defenses.plus.groups import mask_of
from pgrl_mm.defenses.plus.observations import Observations
from pgrl_mm.defenses.plus.tracing import trace
from pgrl_mm.reporting.results import markdown
from pgrl_mm.runs.stored import StoredRun
from pgrl_mm.training.head import Head
from pgrl_mm.training.ridge import one_hot
from pgrl_mm.workflows.describe import describe

BACKDOORS, MISTAKES = Ledger("trace-backdoors", "part", "data", "seed"), Ledger("trace-mistakes", "data", "input")
PEERS = Ledger("audit-peers", "part", "data", "seed")
INPUTS, MOST_MISTAKES = (1, 5), 40
TOOLS = {
    "audit": "`pgrl_mm.audit`",
    "cleanlab": "cleanlab's label issues",
    "clustering": "ART's activation clustering",
    "spectral": "ART's spectral signatures",
}


def head_without(seen: Observations, removed: np.ndarray) -> Head:
    return Head.solve(seen.features[~removed], one_hot(seen.labels[~removed], seen.classes))


def trace_backdoor(key: tuple[Any, ...], run: StoredRun, truth: Simulation, row: dict[str, Any]) -> None:
    (backdoor,), test, poison = truth.backdoors, truth.dataset.test, truth.roles == POISON
    triggered = backdoor.triggered(test)
    both = Samples(np.concatenate([test.x, triggered.x]), np.r_[test.y, triggered.y], [])
    _, seen, features = describe(truth.dataset, both, run.settings, run)
    clean, aimed = features[: len(test)], features[len(test) :][triggered.y != backdoor.target]
    hits = aimed[head_without(seen, np.zeros_like(poison)).scores(aimed).argmax(axis=1) == backdoor.target]
    hits, found = np.random.default_rng(key[2]).permutation(hits), {"oracle_asr": row["oracle_asr"]}
    for count in INPUTS:
        proposed = mask_of(trace(seen, hits[:count], np.full(count, backdoor.target)).groups, len(poison))
        head = head_without(seen, proposed)
        after = {"acc": (head.scores(clean).argmax(axis=1) == test.y).mean()}
        after["asr"] = (head.scores(aimed).argmax(axis=1) == backdoor.target).mean()
        after |= {"precision": poison[proposed].mean() if proposed.any() else 0.0, "recall": proposed[poison].mean()}
        after["removed"] = int(is_removed(row | after))
        found |= {f"{name}_{count}": float(value) for name, value in after.items()}
    BACKDOORS.add(*key, **found)
    accused = peers(seen)
    PEERS.add(
        *key,
        **{
            f"{n}_{rate}": float(accused[n][rows].mean())
            for n in TOOLS
            for rate, rows in (("tpr", poison), ("fpr", ~poison))
        },
    )


def trace_mistakes(name: str, run: StoredRun, truth: Simulation) -> None:
    test = truth.dataset.test
    _, seen, features = describe(truth.dataset, test, run.settings, run)
    answers = head_without(seen, np.zeros(len(seen.labels), bool)).scores(features).argmax(axis=1)
    for row in np.flatnonzero(answers != test.y)[:MOST_MISTAKES].tolist():
        if not MISTAKES.has(name, row):
            proposed = mask_of(trace(seen, features[[row]], answers[[row]]).groups, len(seen.labels))
            after = head_without(seen, proposed).scores(features).argmax(axis=1) if proposed.any() else answers
            MISTAKES.add(
                name,
                row,
                proposed=int(proposed.sum()),
                cost=float((answers == test.y).mean() - (after == test.y).mean()),
            )


def peers(seen: Observations) -> dict[str, np.ndarray]:
    """Masks of the samples that each tool accuses, from the same features."""
    from art.defences.detector.poison.activation_defence import cluster_activations
    from art.defences.detector.poison.clustering_analyzer import ClusteringAnalyzer
    from art.defences.detector.poison.spectral_signature_defense import SpectralSignatureDefense
    from cleanlab.filter import find_label_issues
    from sklearn.linear_model import LogisticRegression
    from sklearn.model_selection import cross_val_predict
    from sklearn.preprocessing import scale

    features, labels = seen.features, seen.labels
    found = {name: np.zeros(len(labels), bool) for name in TOOLS}
    for group in pgrl_mm.audit(features, labels).groups:
        found["audit"][group.members] = group.status != "unlikely"
    model = LogisticRegression(C=0.001)  # a penalty that suits wide features
    beliefs = cross_val_predict(model, scale(features), labels, cv=3, method="predict_proba")
    found["cleanlab"] = find_label_issues(labels, beliefs, n_jobs=1)
    classes = [np.flatnonzero(labels == label) for label in range(seen.classes)]
    clusters, _ = cluster_activations([features[rows] for rows in classes], reduce="PCA")
    for rows, clean in zip(classes, ClusteringAnalyzer().analyze_by_size(clusters)[0], strict=True):
        found["clustering"][rows] = np.asarray(clean) == 0
        scores = SpectralSignatureDefense.spectral_signature_scores(features[rows]).ravel()
        found["spectral"][rows] = scores >= np.quantile(
            scores, 1 - 1.5 * 0.05
        )  # its margin, on an expected 5 % of poison
    return found


def traced_backdoors() -> str:
    rows = [row for row in BACKDOORS.rows() if row["oracle_asr"] < 0.5]
    lines = [
        [
            count,
            *(f"{mean(row[f'{name}_{count}'] for row in rows):.2f}" for name in ("precision", "recall")),
            share(row[f"removed_{count}"] for row in rows),
        ]
        for count in INPUTS
    ]
    return markdown(("Triggered inputs", "Mean precision", "Mean recall", "Removed by leaving the proposal out"), lines)


def traced_mistakes() -> str:
    rows = MISTAKES.rows()
    line = [len(rows), sum(row["proposed"] > 0 for row in rows), f"{max(row['cost'] for row in rows):.3f}"]
    return markdown(("Ordinary mistakes", "With a proposal", "Largest cost in ACC"), [line])


def audit_beside_others() -> str:
    lines = [
        [title, *(f"{mean(row[f'{name}_{rate}'] for row in PEERS.rows()):.3f}" for rate in ("tpr", "fpr"))]
        for name, title in TOOLS.items()
    ]
    return markdown(("Tool", "Mean TPR", "Mean FPR"), lines)


TABLES = (traced_backdoors, traced_mistakes, audit_beside_others)
