"""What suite.py measures of `trace`, and of `audit` beside other tools, on each of its undefended runs.

The data is described once, and then goes to the functions on arrays that the commands call. Retraining is the
undefended head without the proposed samples, or that of pgrl-plus with them as answers. The other tools are the
packages cleanlab and adversarial-robustness-toolbox.
"""

from dataclasses import replace
from statistics import mean
from typing import Any

import numpy as np
from default_defence import is_removed, share
from ledgers import Ledger

import pgrl_mm
from pgrl_mm.attacks.backdoor import POISON
from pgrl_mm.attacks.simulation import Simulation
from pgrl_mm.data.samples import Samples
from pgrl_mm.defenses.plus.audit import audit
from pgrl_mm.defenses.plus.containment import softened
from pgrl_mm.defenses.plus.decision import Standards
from pgrl_mm.defenses.plus.groups import Group, mask_of
from pgrl_mm.defenses.plus.observations import Observations
from pgrl_mm.defenses.plus.plan import make_plan
from pgrl_mm.defenses.plus.tracing import trace
from pgrl_mm.reporting.results import markdown
from pgrl_mm.runs.stored import StoredRun
from pgrl_mm.training.head import Head
from pgrl_mm.training.ridge import one_hot
from pgrl_mm.workflows.describe import describe

BACKDOORS, MISTAKES = Ledger("trace-backdoors", "part", "data", "seed"), Ledger("trace-mistakes", "data", "input")
PEERS = Ledger("audit-peers", "part", "data", "seed")
INPUTS, FOLDS, MOST_MISTAKES = (1, 5), 4, 10  # mistakes of each fold
TOOLS = {
    "audit": "`pgrl_mm.audit`",
    "cleanlab": "cleanlab's label issues",
    "clustering": "ART's activation clustering",
    "spectral": "ART's spectral signatures",
}


def head_without(seen: Observations, removed: np.ndarray) -> Head:
    return Head.solve(seen.features[~removed], one_hot(seen.labels[~removed], seen.classes))


def defended_head(seen: Observations, proposed: list[Group]) -> Head:
    masks = {
        answer: mask_of([group for group in proposed if group.labels_look_false == false], len(seen.labels))
        for answer, false in (("false_labels", True), ("planted", False))
    }
    groups = audit(replace(seen, **masks)).groups
    rows, targets = make_plan(groups, seen.labels, seen.classes, relabel=True, spare=False)
    return softened(Head.solve(seen.features[rows], targets[rows]), rows, groups, Standards())[0]


def trace_backdoor(key: tuple[Any, ...], run: StoredRun, truth: Simulation, row: dict[str, Any]) -> None:
    (backdoor,), test, poison = truth.backdoors, truth.dataset.test, truth.roles == POISON
    triggered = backdoor.triggered(test)
    both = Samples(np.concatenate([test.x, triggered.x]), np.r_[test.y, triggered.y], [])
    _, seen, features = describe(truth.dataset, both, run.settings, run)
    clean, aimed = features[: len(test)], features[len(test) :][triggered.y != backdoor.target]
    hits = aimed[head_without(seen, np.zeros_like(poison)).scores(aimed).argmax(axis=1) == backdoor.target]
    hits, found = np.random.default_rng(key[2]).permutation(hits), {"oracle_asr": row["oracle_asr"]}
    for count in INPUTS:
        groups = trace(seen, hits[:count], np.full(count, backdoor.target)).groups
        proposed = mask_of(groups, len(poison))
        after = {"precision": poison[proposed].mean() if proposed.any() else 0.0, "recall": proposed[poison].mean()}
        for way, head in (("removed", head_without(seen, proposed)), ("repaired", defended_head(seen, groups))):
            acc = (head.scores(clean).argmax(axis=1) == test.y).mean()
            asr = (head.scores(aimed).argmax(axis=1) == backdoor.target).mean()
            after |= {way: is_removed(row | {"acc": acc, "asr": asr}), f"{way}_acc": acc, f"{way}_asr": asr}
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
    """A test set has too few mistakes, so each fold of the training data joins it in turn."""
    test = truth.dataset.test
    _, whole, features = describe(truth.dataset, test, run.settings, run)
    folds = np.random.default_rng(run.settings.seed).permutation(len(whole.labels)) % FOLDS
    for fold in range(FOLDS):
        seen, held_out = whole.take(np.flatnonzero(folds != fold)), folds == fold
        inputs, labels = np.r_[whole.features[held_out], features], np.r_[whole.labels[held_out], test.y]
        answers = head_without(seen, np.zeros(len(seen.labels), bool)).scores(inputs).argmax(axis=1)
        mistakes = np.flatnonzero((answers != labels)[: None if fold == 0 else held_out.sum()])
        for row in np.random.default_rng(fold).permutation(mistakes)[:MOST_MISTAKES].tolist():
            proposed = mask_of(trace(seen, inputs[[row]], answers[[row]]).groups, len(seen.labels))
            after = head_without(seen, proposed).scores(inputs).argmax(axis=1) if proposed.any() else answers
            cost = (answers == labels).mean() - (after == labels).mean()
            MISTAKES.add(name, f"{fold}-{row}", proposed=int(proposed.sum()), cost=float(cost))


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
            *(share(row[f"{way}_{count}"] for row in rows) for way in ("removed", "repaired")),
        ]
        for count in INPUTS
    ]
    ways = (f"Removed by the proposal and `{defense}`" for defense in ("none", "pgrl-plus"))
    return markdown(("Triggered inputs", "Mean precision", "Mean recall", *ways), lines)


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
