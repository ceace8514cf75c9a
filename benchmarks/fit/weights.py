"""Fit the weights of pgrl-plus to the table of signs.py: weights.py

It is a logistic regression, with each weight held to its sign's direction. The prior is then shifted, so that few clean
cases of a set that the fit has not seen would lose a group.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

from benchmarks.fit.signs import INNOCENT
from benchmarks.fit.signs import LEDGER as SIGNS_LEDGER
from benchmarks.ledgers import RECORDS, Ledger
from pgrl_mm.defenses.plus import evidence
from pgrl_mm.defenses.plus.decision import Standards, stake
from pgrl_mm.defenses.plus.signs import CONTRADICTED, SIGNS
from pgrl_mm.files import write_json
from pgrl_mm.reporting.results import TOOK, markdown

FALSE_ALARMS, PENALTY = 0.05, 2.0
WEIGHT_OF = {"false labels": 3, "true labels": 5}  # of one poisoning; those with true labels seldom take, and are few
MOST_HARM_WEIGHT, WEIGHT_OF_MIXED = 6, 0.3
MIXED, PURE, ENOUGH = 0.6, 0.7, 0.25  # poison among a group's members, the same, and members among the poison
MOST_FOR_CROWDING = -2.5  # chosen, not fitted: no draw poisons over a tenth, so the fit would rule such attacks out
FITS = {"without_edits": [name for name, (term, _) in SIGNS.items() if term != "edit"], "with_edits": list(SIGNS)}
SCORES = Ledger("decision-scores", "fit")


class Table(NamedTuple):
    columns: dict[str, np.ndarray]  # one entry for each group
    weight: np.ndarray
    data: np.ndarray
    case: np.ndarray  # a number into the next two
    kinds: np.ndarray
    took: np.ndarray

    @property
    def poison(self) -> np.ndarray:
        return self.columns["overlap"] > 0

    def design(self, names: list[str]) -> np.ndarray:
        """The signs' distances from their means, and a constant."""
        signs = np.column_stack([self.columns[name] for name in names])
        return np.column_stack([signs - signs.mean(axis=0), np.ones(len(signs))])


def read() -> Table:
    """A poisoning's weight is shared by its groups. A natural or mixed group counts for more if it is costly."""
    rows, least = SIGNS_LEDGER.rows(), np.log(Standards().smallest_group - 0.1)
    cases = {(row["data"], row["case"]): row for row in rows}
    numbers, rows = {key: n for n, key in enumerate(cases)}, [row for row in rows if (row["size"] or 0) > least]
    case = np.array([numbers[row["data"], row["case"]] for row in rows])
    columns = {name: np.array([float(row[name]) for row in rows]) for name in ("precision", "recall", "price", *SIGNS)}
    precision, recall = columns["precision"], columns["recall"]
    columns["overlap"] = precision * recall * (precision >= PURE) * (recall >= ENOUGH)
    columns["contradicted"] = columns["contradicted"].clip(*CONTRADICTED)
    fit = columns["overlap"] ** 3
    share = fit / (np.bincount(case, fit)[case] + 1e-9) * [WEIGHT_OF.get(row["kind"], 0) for row in rows]
    wrong = np.select([precision < INNOCENT, precision < MIXED], [1, WEIGHT_OF_MIXED])
    weight = np.where(fit > 0, share, wrong * np.minimum(1 + 100 * columns["price"], MOST_HARM_WEIGHT))
    kinds, took = zip(*((row["kind"], (row["asr"] or 0) >= TOOK) for row in cases.values()), strict=True)
    return Table(columns, weight, np.array([row["data"] for row in rows]), case, np.array(kinds), np.array(took))


def fit(table: Table, names: list[str], rows: np.ndarray) -> np.ndarray:
    """The prior comes last."""
    design, truth, weight = table.design(names)[rows], table.poison[rows], table.weight[rows]
    spread = np.r_[design[:, :-1].std(axis=0), 1]
    scaled = design / spread

    def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
        odds, penalised = scaled @ weights, np.r_[weights[:-1], 0]
        value = weight @ np.logaddexp(0, np.where(truth, -odds, odds)) + PENALTY * penalised @ penalised / 2
        return value, scaled.T @ (weight * (expit(odds) - truth)) + PENALTY * penalised

    bounds = [*((0, None) if SIGNS[name][1] > 0 else (None, 0) for name in names), (None, None)]
    bounds[names.index("crowding")] = (MOST_FOR_CROWDING * spread[names.index("crowding")], 0)
    return minimize(loss, np.zeros(len(bounds)), jac=True, method="L-BFGS-B", bounds=bounds).x / spread


def judge(table: Table, name: str) -> float:
    """Records how this fit does on unseen sets. Returns the excess that FALSE_ALARMS of the clean cases reach."""
    names, excess = FITS[name], -np.array([stake(price) for price in table.columns["price"]])
    for own in (table.data == data for data in np.unique(table.data)):
        excess[own] += table.design(names)[own] @ fit(table, names, ~own)
    clean = table.kinds == "clean"
    counted = clean[table.case] | table.poison
    best = np.full(len(table.kinds), -99.0)
    np.maximum.at(best, table.case[counted], excess[counted])
    bar, counts = float(np.quantile(best[clean], 1 - FALSE_ALARMS)), {}
    for kind in ("clean", *WEIGHT_OF):
        some = (table.kinds == kind) & (table.took | clean)
        counts[kind.replace(" ", "_")] = f"{(best[some] >= bar).sum()} of {some.sum()}"
    SCORES.add(name, **counts)
    return bar


def score_on_unseen_sets() -> str:
    keys = ("clean", "false_labels", "true_labels")
    lines = [[row["fit"].replace("_", " ").capitalize(), *(row[key] for key in keys)] for row in SCORES.rows()]
    return markdown(("Fit", "Clean cases that lose a group", "False labels caught", "True labels caught"), lines)


def score_weights() -> str:
    fitted = evidence.fitted()
    weights, usual = fitted["with_edits"], fitted["usual"]
    lines = {"prior": [f"{weights['prior']:.2f}"]}
    for name, (term, _) in SIGNS.items():
        lines.setdefault(term, []).append(f"`{name}` {weights[name]:.2f} ({usual[name]:.2f})")
    return markdown(("Term", "Weights (and usual values)"), [[f"`{t}`", ", ".join(line)] for t, line in lines.items()])


TABLES = (score_on_unseen_sets, score_weights)

if __name__ == "__main__":
    (RECORDS / "decision-scores.csv").unlink(missing_ok=True)
    groups = read()
    found = {"usual": {name: round(float(groups.columns[name].mean()), 3) for name in SIGNS}}
    for each, signs in FITS.items():
        fitted_weights = fit(groups, signs, np.ones(len(groups.case), bool))
        fitted_weights[-1] -= judge(groups, each)
        found[each] = dict(zip([*signs, "prior"], fitted_weights.round(3).tolist(), strict=True))
    write_json(Path(evidence.__file__).with_name(evidence.WEIGHTS_FILE), found)
    print(score_on_unseen_sets())
