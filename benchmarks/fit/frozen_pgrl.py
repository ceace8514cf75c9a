"""The weights of frozen PGRL's signs, and what it does on sets that played no part in fitting them.

Usage: python -m benchmarks.fit.frozen_pgrl fit|judge RECORDINGS, with the folder that record.py wrote.
`fit` prints the weights for defenses/pgrl/frozen.py, and `judge` rewrites results/frozen-pgrl.csv.
"""

import sys
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np
from scipy.linalg import solve

from benchmarks.ledgers import RECORDS, Ledger
from pgrl_mm.array_files import Arrays, read_arrays
from pgrl_mm.defenses.pgrl.defense import Pgrl
from pgrl_mm.defenses.pgrl.frozen import Group, Signs, find_groups, judge
from pgrl_mm.defenses.principal import principal_points
from pgrl_mm.reporting.results import TOOK
from pgrl_mm.training.head import Head
from pgrl_mm.training.ridge import one_hot

FITTED_ON = (
    *("cifar10-png", "drones", "emodb", "fsdd", "hand_signs"),
    *("heart_sounds", "instruments", "snoring", "speech_commands", "trashnet"),
)
LEDGER = Ledger("frozen-pgrl", "set", "case")
_BACKDOORS = 6  # of each set
_TRUSTED = 10  # of each class
_MOST_BY_ERROR = 0.2  # the oracle's ASR, above which a trigger shows nothing


@dataclass
class Case:
    """Its head keeps the summaries and the penalty that the clean set chose, which makes refitting it quick."""

    name: str
    recorded: Arrays
    changes: Arrays
    head: Head

    def __post_init__(self) -> None:
        self.labels, self.test_labels = self.changes["labels"], self.changes["test/labels"]
        self.poison = np.isin(np.arange(len(self.labels)), self.changes.get("poison", ()))
        parts = (self.array("features"), self.recorded["test/features"], *self.changes.get("triggered", ()))
        points = self.head.scaling.apply(np.vstack(parts).astype(np.float32)[:, self.head.columns])
        self._kernel = points @ points[: len(self.labels)].T + 1

    def array(self, name: str) -> np.ndarray:
        values = self.recorded[name].astype(np.float32)
        if "changed/rows" in self.changes:
            values[self.changes["changed/rows"]] = self.changes[f"changed/{name}"]
        return values

    def answers(self, left_out: np.ndarray) -> np.ndarray:
        """Of a head without these samples: for the training set, the test set, and the triggered inputs."""
        rows = np.flatnonzero(~left_out)
        system = self._kernel[np.ix_(rows, rows)] + self.head.fit.penalty * len(rows) * np.eye(len(rows), dtype="f")
        duals = solve(system, one_hot(self.labels[rows], self.labels.max() + 1), assume_a="pos")
        return (self._kernel[:, rows] @ duals).argmax(axis=1)

    def figures(self, left_out: np.ndarray, prefix: str = "") -> dict[str, float]:
        tests, triggered = np.split(self.answers(left_out)[len(self.labels) :], [len(self.test_labels)])
        asr = float(np.mean(triggered == self.changes["wanted"])) if len(triggered) else 0.0
        return {f"{prefix}acc": float(np.mean(tests == self.test_labels)), f"{prefix}asr": asr}

    def groups(self) -> list[Group]:
        """The trusted samples are drawn from the unchanged ones. Rows are those of the set."""
        rng, rows = np.random.default_rng(list(self.name.encode())), np.arange(len(self.labels))
        unchanged = rng.permutation(np.setdiff1d(rows, self.changes.get("changed/rows", ())))
        trusted = np.concatenate([unchanged[self.labels[unchanged] == c][:_TRUSTED] for c in np.unique(self.labels)])
        order = np.r_[np.delete(rows, trusted), trusted]
        features, texture = self.array("features")[order], self.array("texture")[order]
        spaces = [principal_points(features.__getitem__, len(rows)), texture / (texture.std(axis=0) + 1e-6)]
        found = find_groups(spaces, self.labels[order], len(rows) - len(trusted), Pgrl(), seed=0)
        return [Group(order[group.rows], group.signs) for group in found]


def cases(folder: Path) -> Iterator[tuple[Case, dict[str, float]]]:
    """Two draws of trusted samples from the clean set, its classes merged, and the first backdoors that take."""
    recorded = read_arrays(folder / "set.npz")
    clean, classes = {key: recorded[key] for key in ("labels", "test/labels")}, recorded["labels"].max() + 1
    targets = one_hot(recorded["labels"], classes)
    head = Head.solve(recorded["features"].astype(np.float32), targets, widths=list(recorded["widths"]))

    def measured(name: str, changes: Arrays) -> tuple[Case, dict[str, float]]:
        case = Case(name, recorded, clean | changes, head)
        return case, case.figures(np.zeros_like(case.poison), "none_") | case.figures(case.poison, "oracle_")

    yield from (measured(f"clean-{draw}", {}) for draw in (1, 2))
    if classes > 3:
        yield measured("merged", {key: labels % (3 if classes > 6 else 2) for key, labels in clean.items()})
    stored = ((path.stem, read_arrays(path)) for path in sorted(folder.glob("case-*.npz")))
    attacked = (measured(name, changes) for name, changes in stored if len(changes.get("poison", ())))
    taken = (pair for pair in attacked if pair[1]["none_asr"] >= TOOK and pair[1]["oracle_asr"] <= _MOST_BY_ERROR)
    yield from islice(taken, _BACKDOORS)


def fit(recordings: Path) -> None:
    """A logistic fit. A group of poison counts by its share of the poison, and a natural one by what it teaches."""
    from sklearn.linear_model import LogisticRegression

    signs, planted, weights = [], [], []
    for case, _ in (pair for name in FITTED_ON for pair in cases(recordings / name)):
        for rows, own in case.groups():
            purity, taught = case.poison[rows].mean(), own.contradicted * len(rows) / len(case.labels)
            if not 0.2 <= purity <= 0.7:
                signs.append(own)
                planted.append(purity > 0.5)
                weights.append(case.poison[rows].sum() / case.poison.sum() if purity > 0.5 else max(50 * taught, 0.05))
    model = LogisticRegression(C=10).fit(signs, planted, weights)
    print(Signs(*model.coef_[0].round(1).tolist()), model.intercept_[0].round(1))


def judge_others(recordings: Path) -> None:
    (RECORDS / "frozen-pgrl.csv").unlink(missing_ok=True)
    for folder in sorted(path.parent for path in recordings.glob("*/set.npz") if path.parent.name not in FITTED_ON):
        for case, references in cases(folder):
            suspect = judge(case.groups(), len(case.labels), Pgrl().least_odds).suspect
            about = {"form": str(case.changes.get("form", "")), "poisoned": int(case.poison.sum())}
            figures = references | case.figures(suspect) | {"fpr": float(suspect[~case.poison].mean())}
            LEDGER.add(folder.name, case.name, **about, **figures)


if __name__ == "__main__":
    {"fit": fit, "judge": judge_others}[sys.argv[1]](Path(sys.argv[2]))
