"""The weights of the signs in defenses/pgrl/groups.py, and what the frozen variant does on the development sets.

Usage: python -m benchmarks.fit.frozen_pgrl RECORDINGS, with the folder that record.py wrote.
It prints the weights, and rewrites records/frozen-pgrl.csv. There, each set is judged by weights from the other sets.
"""

import sys
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import islice
from pathlib import Path

import numpy as np
from scipy.linalg import solve

from benchmarks.ledgers import RECORDS, Ledger
from pgrl_mm.array_files import Arrays, read_arrays
from pgrl_mm.defenses.pgrl.defense import Pgrl
from pgrl_mm.defenses.pgrl.frozen import lessons
from pgrl_mm.defenses.pgrl.groups import Group, find_groups, sample_odds
from pgrl_mm.defenses.principal import principal_points, standardised
from pgrl_mm.reporting.results import TOOK
from pgrl_mm.seeds import derive_rng
from pgrl_mm.training.head import Head
from pgrl_mm.training.ridge import one_hot

LEDGER = Ledger("frozen-pgrl", "set", "case")
_SEED = 1
_BACKDOORS = 5  # of each set
_TRUSTED = 10  # of each class
_MOST_BY_ERROR = 0.2  # the oracle's ASR, above which a trigger shows nothing


class Case:
    """Trusted samples are drawn from the unchanged ones, and come last.

    The head keeps the summaries and the penalty that the clean set chose, which makes refitting it quick.
    """

    def __init__(self, data: str, name: str, recorded: Arrays, changes: Arrays, head: Head) -> None:
        self.data, self.name, self.form = data, name, str(changes.get("form", ""))
        labels, changed = changes["labels"], changes.get("changed/rows", np.arange(0))
        unchanged = derive_rng(_SEED, data, name).permutation(np.delete(np.arange(len(labels)), changed))
        trusted = np.concatenate([unchanged[labels[unchanged] == label][:_TRUSTED] for label in np.unique(labels)])
        order = np.r_[np.delete(np.arange(len(labels)), trusted), trusted]
        features, texture = (recorded[key].astype(np.float32) for key in ("features", "texture"))
        if len(changed):
            features[changed], texture[changed] = changes["changed/features"], changes["changed/texture"]

        self.labels, self.poison = labels[order], np.isin(order, changes.get("poison", ()))
        self._count, self._answers = len(labels) - len(trusted), (changes["test/labels"], changes.get("wanted"))
        self._spaces = [principal_points(features[order].__getitem__, len(order)), standardised(texture[order])]
        parts = (features[order], recorded["test/features"], *changes.get("triggered", ()))
        points = head.scaling.apply(np.vstack(parts).astype(np.float32)[:, head.columns])
        self._kernel, self._penalty = points @ points[: len(order)].T + 1, head.fit.penalty
        plain = one_hot(self.labels, self.labels.max() + 1)
        self.references = self._figures(np.arange(len(order)), plain, "none_")
        self.references |= self._figures(np.flatnonzero(~self.poison), plain, "oracle_")

    @cached_property
    def groups(self) -> list[Group]:
        return list(find_groups(self._spaces, self.labels, self._count, Pgrl(), _SEED))

    def defended(self, weights: Sequence[float]) -> dict[str, float]:
        odds = sample_odds(self.groups, len(self.labels), weights)
        fpr = float((odds > Pgrl().least_odds)[~self.poison].mean())
        return self._figures(*lessons(self._spaces[0], self.labels, odds, Pgrl())) | {"fpr": fpr}

    def _figures(self, rows: np.ndarray, targets: np.ndarray, prefix: str = "") -> dict[str, float]:
        system = self._kernel[np.ix_(rows, rows)] + self._penalty * len(rows) * np.eye(len(rows), dtype="f")
        answers = (self._kernel[len(self.labels) :, rows] @ solve(system, targets[rows], assume_a="pos")).argmax(axis=1)
        labels, wanted = self._answers
        asr = 0.0 if wanted is None else float(np.mean(answers[len(labels) :] == wanted))
        return {f"{prefix}acc": float(np.mean(answers[: len(labels)] == labels)), f"{prefix}asr": asr}


def cases(folder: Path) -> Iterator[Case]:
    """Two draws of trusted samples from the clean set, its classes merged, and the first backdoors that take."""
    recorded = read_arrays(folder / "set.npz")
    clean, classes = {key: recorded[key] for key in ("labels", "test/labels")}, recorded["labels"].max() + 1
    targets = one_hot(recorded["labels"], classes)
    head = Head.solve(recorded["features"].astype(np.float32), targets, widths=list(recorded["widths"]))

    def case(name: str, changes: Arrays) -> Case:
        return Case(folder.name, name, recorded, clean | changes, head)

    yield from (case(f"clean-{draw}", {}) for draw in (1, 2))
    if classes > 3:
        yield case("merged", {key: labels % (3 if classes > 6 else 2) for key, labels in clean.items()})
    stored = ((path.stem, read_arrays(path)) for path in sorted(folder.glob("case-*.npz")))
    attacked = (case(name, changes) for name, changes in stored if len(changes.get("poison", ())))
    taken = (c for c in attacked if c.references["none_asr"] >= TOOK and c.references["oracle_asr"] <= _MOST_BY_ERROR)
    yield from islice(taken, _BACKDOORS)


def fit(some: Sequence[Case]) -> list[float]:
    """A logistic fit. A group of poison counts by its share of the poison, and a natural one by what it teaches."""
    from sklearn.linear_model import LogisticRegression

    signs, planted, weights = [], [], []
    for case in some:
        for rows, own in case.groups:
            purity, taught = case.poison[rows].mean(), own.contradicted * len(rows) / len(case.labels)
            if not 0.2 <= purity <= 0.7:
                signs.append(own)
                planted.append(purity > 0.5)
                weights.append(case.poison[rows].sum() / case.poison.sum() if purity > 0.5 else max(50 * taught, 0.05))
    model = LogisticRegression(C=10, solver="newton-cholesky").fit(signs, planted, weights)
    return np.r_[model.intercept_, model.coef_[0]].round(1).tolist()


if __name__ == "__main__":
    every = [case for path in sorted(Path(sys.argv[1]).glob("*/set.npz")) for case in cases(path.parent)]
    print(fit(every), flush=True)
    (RECORDS / "frozen-pgrl.csv").unlink(missing_ok=True)
    without = {name: fit([case for case in every if case.data != name]) for name in {case.data for case in every}}
    for case in every:
        figures = case.references | case.defended(without[case.data])
        LEDGER.add(case.data, case.name, form=case.form, poisoned=int(case.poison.sum()), **figures)
