"""Choose and fit the score of pgrl-plus from the table of decision_signs.py: decision_fit.py

Signs are added one at a time, by the loss on each set of a fit to the other sets. Every weight is held to its sign's
direction. The score is then shifted, so that few clean cases of a set that the fit has not seen reach 0.
"""

from typing import NamedTuple

import numpy as np
from decision_cases import PLUS
from decision_signs import TABLE
from ledgers import RESULTS, Ledger
from scipy.optimize import minimize
from scipy.special import expit

from pgrl_mm.defenses.plus.score import WEIGHTS_FILE
from pgrl_mm.defenses.plus.signs import DIRECTIONS
from pgrl_mm.files import write_json
from pgrl_mm.reporting.results import TOOK, markdown
from pgrl_mm.text import read_table

MOST_SIGNS, FALSE_ALARMS, PENALTY = 8, 0.2, 1.0
WEIGHT_OF = {"false labels": 3, "true labels": 6}  # of one poisoning; those with true labels seldom take, and are few
MOST_HARM_WEIGHT = 6
SCORES = Ledger("decision-scores", "signs")


class Table(NamedTuple):
    signs: dict[str, np.ndarray]
    weight: np.ndarray
    data: np.ndarray
    case: np.ndarray  # for each group, a number into the next two
    kinds: np.ndarray
    took: np.ndarray

    @property
    def poison(self) -> np.ndarray:
        return self.kinds[self.case] != "clean"


def read() -> Table:
    """A natural group counts for more if it is costly to lose."""
    rows = [row for _, row in read_table(TABLE, ["case"])]
    cases = {(row["data"], row["case"]): row for row in rows}
    numbers, rows = {key: number for number, key in enumerate(cases)}, [row for row in rows if row["members"]]
    case = np.array([numbers[row["data"], row["case"]] for row in rows])
    columns = {name: np.array([float(row[name]) for row in rows]) for name in ("overlap", "price", *DIRECTIONS)}
    fit = columns.pop("overlap") ** 2
    share = fit / (np.bincount(case, fit)[case] + 1e-9) * [WEIGHT_OF.get(row["kind"], 0) for row in rows]
    weight = np.where(fit > 0, share, np.minimum(1 + 100 * columns.pop("price"), MOST_HARM_WEIGHT))
    kinds, took = zip(*((row["kind"], float(row["asr"] or 0) >= TOOK) for row in cases.values()), strict=True)
    return Table(columns, weight, np.array([row["data"] for row in rows]), case, np.array(kinds), np.array(took))


def fit(table: Table, names: list[str], rows: np.ndarray) -> np.ndarray:
    """Logistic regression. The constant comes last."""
    signs, truth, weight = design(table, names)[rows, :-1], table.poison[rows], table.weight[rows]
    mean, spread = signs.mean(axis=0), signs.std(axis=0)
    scaled = np.column_stack([(signs - mean) / spread, np.ones(len(signs))])

    def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
        odds, penalised = scaled @ weights, np.r_[weights[:-1], 0]
        value = weight @ np.logaddexp(0, np.where(truth, -odds, odds)) + PENALTY * penalised @ penalised / 2
        return value, scaled.T @ (weight * (expit(odds) - truth)) + PENALTY * penalised

    bounds = [*((0, None) if DIRECTIONS[name] > 0 else (None, 0) for name in names), (None, None)]
    found = minimize(loss, np.zeros(len(bounds)), jac=True, method="L-BFGS-B", bounds=bounds, options={"ftol": 1e-6}).x
    return np.r_[found[:-1] / spread, found[-1] - found[:-1] @ (mean / spread)]


def design(table: Table, names: list[str]) -> np.ndarray:
    return np.column_stack([*(table.signs[name] for name in names), np.ones(len(table.case))])


def unseen_odds(table: Table, names: list[str]) -> np.ndarray:
    odds = np.zeros(len(table.case))
    for own in (table.data == name for name in np.unique(table.data)):
        odds[own] = design(table, names)[own] @ fit(table, names, ~own)
    return odds


def unseen_loss(table: Table, names: list[str]) -> float:
    return float(table.weight @ np.logaddexp(0, unseen_odds(table, names) * np.where(table.poison, -1, 1)))


def choose(table: Table) -> list[str]:
    """One sign more than may stay is added, and the least useful is then dropped again."""
    names: list[str] = []
    for _ in range(MOST_SIGNS + 1):
        names = min(
            ([*names, new] for new in DIRECTIONS if new not in names), key=lambda some: unseen_loss(table, some)
        )
    fewer = ([name for name in names if name != dropped] for dropped in names)
    return min(fewer, key=lambda some: unseen_loss(table, some))


def judge(table: Table, names: list[str]) -> float:
    """Records how these signs do on unseen sets. Returns the log-odds that FALSE_ALARMS of the clean cases reach."""
    best = np.full(len(table.kinds), -99.0)
    np.maximum.at(best, table.case, unseen_odds(table, names))
    bar, counts = float(np.quantile(best[table.kinds == "clean"], 1 - FALSE_ALARMS)), {}
    for kind in ("clean", *WEIGHT_OF):
        some = (table.kinds == kind) & (table.took | (kind == "clean"))
        counts[kind.replace(" ", "_")] = f"{(best[some] >= bar).sum()} of {some.sum()}"
    SCORES.add(len(names), loss=round(unseen_loss(table, names)), **counts)
    return bar


def score_on_unseen_sets() -> str:
    lines = [[row[key] for key in ("signs", "clean", "false_labels", "true_labels")] for row in SCORES.rows()]
    return markdown(("Signs", "Clean cases suspected", "Backdoors with false labels", "With true labels"), lines)


TABLES = (score_on_unseen_sets,)

if __name__ == "__main__":
    (RESULTS / "decision-scores.csv").unlink(missing_ok=True)
    groups = read()
    judge(groups, list(DIRECTIONS))
    chosen = choose(groups)
    weights = fit(groups, chosen, np.ones(len(groups.case), bool))
    weights[-1] -= judge(groups, chosen)
    write_json(PLUS / WEIGHTS_FILE, dict(zip([*chosen, "constant"], weights.round(3).tolist(), strict=True)))
    print(score_on_unseen_sets())
