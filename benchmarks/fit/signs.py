"""Write the table that weights.py fits, from record.py's cases: signs.py RECORDINGS [SET...]

It holds the signs of the groups that the search scores. Finished sets are skipped.
"""

import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.fit.cases import Case, cases_of, folders_of
from benchmarks.ledgers import Ledger
from pgrl_mm.defenses.plus.scorer import Scorer
from pgrl_mm.defenses.plus.signs import SIGNS
from pgrl_mm.reporting.results import Row

LEDGER = Ledger("decision-signs", "data", "case")
INNOCENT = 0.2  # of poison among its members, below which a group is natural
HALF_TOOK, NATURAL_GROUPS = 0.3, 14  # the undefended ASR from which a case is used, and its likeliest groups


def rows_of(case: Case, asr: float | None) -> Iterator[Row]:
    """Groups with poison, and natural ones. Other classes are left out beside poison, which bends their signs."""
    rows = case.seen.faults().sound
    scorer, poison = Scorer(case.seen.take(rows), smallest_group=4), np.isin(rows, case.poison)
    labels = np.unique(scorer.labels[poison] if poison.any() else scorer.labels).tolist()
    found = sorted((one for label in labels for one in scorer.candidates(label)), key=lambda one: -one.odds)
    yield {"kind": case.kind, "asr": asr}
    for rank, one in enumerate(found):
        hits = poison[one.members].sum()
        precision, recall = hits / len(one.members), hits / max(1, poison[scorer.labels == one.label].sum())
        if precision >= INNOCENT or (len(labels) * poison.any() <= 1 and rank < NATURAL_GROUPS):
            figures = {"precision": precision, "recall": recall, "price": scorer.group(one).price}
            figures |= {name: one.signs[name] for name in SIGNS}
            yield {"kind": case.kind, "asr": asr} | {name: round(float(v), 3) for name, v in figures.items()}


def add(folder: Path) -> None:
    table = []
    for case in cases_of(folder):
        asr = case.measure(choose=False)["asr"] if len(case.poison) else None
        if asr is None or asr >= HALF_TOOK:
            table += [{"data": folder.name, "case": case.name} | row for row in rows_of(case, asr)]
    LEDGER.extend(table)


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    for each in folders_of(*sys.argv[1:]):
        if not LEDGER.rows(data=each.name):
            add(each)
