"""Write the table of signs that decision_fit.py reads: decision_signs.py RECORDINGS [SET...]

It has every group of a clean case, and of a poisoned one those that are mostly poison. With SETs, their signs are only
computed and kept.
"""

import sys
from pathlib import Path
from typing import Any

import numpy as np
from decision_cases import Case, cases_of
from ledgers import RESULTS

from pgrl_mm.defenses.plus.decision import Standards
from pgrl_mm.defenses.plus.examiner import Examiner
from pgrl_mm.defenses.plus.signs import DIRECTIONS
from pgrl_mm.text import write_table

TABLE = RESULTS / "decision-signs.csv"
SOURCES = ("search.py", "splits.py", "spaces.py", "completion.py", "signs.py", "offsets.py", "origins.py")
LEAST_ASR, LEAST_PURITY, LEAST_SHARE, MOST_TARGETS = 0.3, 0.7, 0.25, 3


def rows_of(case: Case) -> list[dict[str, Any]]:
    sound = case.seen.faults().sound
    seen, poison = case.seen.take(sound), np.isin(sound, case.poison)
    examiner, found = Examiner(seen, Standards().smallest_group), []
    for label in np.unique(seen.labels[poison])[:MOST_TARGETS] if poison.any() else range(seen.classes):
        for one in examiner.cuts(int(label)):
            purity, caught = poison[one.members].mean(), poison[one.members].sum()
            share = caught / max(1, poison[seen.labels == label].sum())
            if not poison.any() or (purity >= LEAST_PURITY and share >= LEAST_SHARE):
                price = len(one.members) * (1 - one.signs.upheld) / len(sound)
                row = {"overlap": purity * share, "members": len(one.members), "price": round(price, 4)}
                found.append(row | {name: one.signs[name] for name in DIRECTIONS})
    return [{key: value if key == "price" else round(value, 2) for key, value in row.items()} for row in found]


def table(folder: Path) -> list[dict[str, Any]]:
    """A case without any group gets one empty row, so that it counts."""
    rows = []
    for case in cases_of(folder):
        if (asr := case.undefended.get("asr", 1)) >= LEAST_ASR:
            kind = "clean" if not len(case.poison) else "true labels" if case.true_labels else "false labels"
            facts = {
                "data": folder.name,
                "case": case.name,
                "kind": kind,
                "asr": round(asr, 2) if len(case.poison) else "",
            }
            rows += [facts | row for row in case.kept("signs", SOURCES, lambda case=case: rows_of(case)) or [{}]]
    return rows


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    folders = [Path(sys.argv[1], name) for name in sys.argv[2:]] or sorted(Path(sys.argv[1]).iterdir())
    rows = [row for folder in folders for row in table(folder)]
    if not sys.argv[2:]:
        write_table(TABLE, ("data", "case", "kind", "asr", "overlap", "members", "price", *DIRECTIONS), rows)
