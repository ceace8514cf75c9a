"""Fit pgrl-plus's weights, and judge each set by a fit to the others: decision_fit.py RECORDINGS [SET...]

RECORDINGS comes from decision_record.py. Once decision_replay.py has been through it, a change of the decision
replays in seconds. With SETs, only that first replay is made.
"""

import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from decision_replay import PLUS, Case, cases_of
from ledgers import RESULTS, Ledger
from scipy.optimize import minimize
from scipy.special import expit, softmax

from pgrl_mm.defenses.plus.step3_signs import Evidence, Signs
from pgrl_mm.defenses.plus.step4_decide import WEIGHTS_FILE, Cards, Standards, odds_of, rule, strength
from pgrl_mm.files import write_json
from pgrl_mm.reporting.results import TOOK, markdown

# The fit is not convex, so each card starts from its first three signs.
_OF_ALL = ("contradicted", "upheld", "scattered", "mixed", "size", "far_from_most", "uneven", "apart", "kin")
_OF_ALL += ("typical", "varied", "homely")
CARDS = {
    "borrowed content": ("doubted", "far", "borrowed", "taught", "far_in_texture", *_OF_ALL),
    "a plain mark": ("far_in_texture", "varied", "borrowed", *_OF_ALL),
    "many false labels": ("size", "taught", "borrowed", *_OF_ALL),
}
FALSE_ALARMS = 0.1  # the share of clean cases, in sets that the fit has not seen, that may have a suspected group
POISON_WEIGHT, MOST_HARM_WEIGHT, PENALTY = 3, 6, 1.0
SMALLEST_GROUP = Standards().smallest_group
SETS, WITHOUT = Ledger("decision-sets", "data"), Ledger("decision-signs", "without")


def eligible(case: Case) -> list[Case]:
    """The groups that the odds decide on."""
    return [g for g in case["groups"] if g["has_mark"] and g["evidence"].independent >= SMALLEST_GROUP]


def examples(cases: list[Case]) -> Iterator[tuple[Evidence, bool, float]]:
    """A poisoning counts once, and half if it did not take. A natural group counts for more if it is costly to lose."""
    for case in cases:
        groups = eligible(case)
        if case["asr"] is None:
            yield from ((g["evidence"], False, min(1 + 100 * g["price"], MOST_HARM_WEIGHT)) for g in groups)
            continue
        groups = [g for g in groups if g["overlap"] >= (0.25 if case["asr"] >= 0.3 else 0.7)]
        total = sum(g["overlap"] ** 2 for g in groups) * (1 if case["asr"] >= TOOK else 2)
        yield from ((g["evidence"], True, POISON_WEIGHT * g["overlap"] ** 2 / total) for g in groups)


def fit(cases: list[Case], cards: dict[str, tuple[str, ...]]) -> Cards:
    """Logistic regression in which the cards' odds add up."""
    evidence, truth, weight = zip(*examples(cases), strict=True)
    signs, truth, weight = np.array([each.signs for each in evidence]), np.array(truth), np.array(weight)
    mean, spread = signs.mean(axis=0), signs.std(axis=0)
    strengths = np.array([strength(each.independent) for each in evidence])[:, None]
    design = np.column_stack([(signs - mean) / spread * strengths, np.ones(len(signs))])
    used = np.array([[*(name in card for name in Signs._fields), True] for card in cards.values()])

    def loss(flat: np.ndarray) -> tuple[float, np.ndarray]:
        weights = flat.reshape(used.shape) * used
        parts, penalised = design @ weights.T, weights * (np.arange(used.shape[1]) < len(mean))
        odds = np.logaddexp.reduce(parts, axis=1)
        slope = (softmax(parts, axis=1) * (weight * (expit(odds) - truth))[:, None]).T @ design
        value = weight @ np.logaddexp(0, np.where(truth, -odds, odds)) + PENALTY * np.square(penalised).sum() / 2
        return value, ((slope + PENALTY * penalised) * used).ravel()

    start = np.ravel([[*(1.5 * (name in card[:3]) for name in Signs._fields), -9] for card in cards.values()])
    found = minimize(loss, start, jac=True, method="L-BFGS-B", options={"ftol": 1e-7}).x.reshape(used.shape) * used
    return {
        title: {"prior": row[-1], "constant": -row[:-1] @ (mean / spread)}
        | {name: value for name, value in zip(Signs._fields, row[:-1] / spread, strict=True) if name in cards[title]}
        for title, row in zip(cards, found, strict=True)
    }


def judge_by_other_sets(cases: list[Case], cards: dict[str, tuple[str, ...]]) -> float:
    """Gives each case its likeliest group. Returns the log-odds from which FALSE_ALARMS of the clean cases pass."""
    for data in {case["data"] for case in cases}:
        fitted = fit([case for case in cases if case["data"] != data], cards)
        for case in (case for case in cases if case["data"] == data):
            scored = (group | {"odds": odds_of(group["evidence"], fitted)} for group in eligible(case))
            case["best"] = max(scored, key=lambda group: group["odds"], default={"odds": -99.0})
    return float(np.quantile([case["best"]["odds"] for case in cases if case["asr"] is None], 1 - FALSE_ALARMS))


def tally(cases: list[Case], bar: float) -> dict[str, int]:
    found, rules = {}, Standards(least_odds=bar)
    for kind, some in (
        ("clean", [c for c in cases if c["asr"] is None]),
        ("took", [c for c in cases if (c["asr"] or 0) >= TOOK]),
    ):
        rulings = [
            rule(g["odds"], g["evidence"], g["price"], rules) for g in (case["best"] for case in some) if "price" in g
        ]
        found[kind] = len(some)
        found |= {
            f"{kind}_{name}": sum(bool(getattr(r, name)) for r in rulings)
            for name in ("suspected", "false_labels", "provable")
        }
    return found


def unseen_sets() -> str:
    def line(title: str, kind: str) -> list[Any]:
        keys = (kind, f"{kind}_suspected", f"{kind}_false_labels", f"{kind}_provable")
        return [title, *(sum(row[key] for row in SETS.rows()) for key in keys)]

    header = ("Recorded cases", "Number", "Suspected", "Labels shown false", "Odds enough for a proof")
    return markdown(header, [line("Clean", "clean"), line("Backdoors that took", "took")])


TABLES = (unseen_sets,)

if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    folders = [Path(sys.argv[1], name) for name in sys.argv[2:]] or sorted(Path(sys.argv[1]).iterdir())
    cases = [case for folder in folders for case in cases_of(folder)]
    if not sys.argv[2:]:
        for path in RESULTS.glob("decision-*.csv"):
            path.unlink()
        for sign in CARDS["borrowed content"]:
            fewer = {title: tuple(name for name in card if name != sign) for title, card in CARDS.items()}
            WITHOUT.add(sign, **tally(cases, judge_by_other_sets(cases, fewer)))
        bar = judge_by_other_sets(cases, CARDS)
        for folder in folders:
            SETS.add(folder.name, **tally([case for case in cases if case["data"] == folder.name], bar))
        cards = {title: card | {"prior": card["prior"] - bar} for title, card in fit(cases, CARDS).items()}
        write_json(
            PLUS / WEIGHTS_FILE, {title: {k: round(v, 3) for k, v in card.items()} for title, card in cards.items()}
        )
        print(unseen_sets())
