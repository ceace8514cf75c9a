"""Replay the audit and the head on the cases of record.py: replay.py RECORDINGS [SET...]

It prints one line for each clean case and each backdoor that took, without trusted samples and with ten a class.
"""

import sys
from dataclasses import replace

import numpy as np

from benchmarks.fit.cases import Case, cases_of, folders_of
from benchmarks.fit.signs import LEDGER
from benchmarks.real_sets import trusted_rows
from pgrl_mm.defenses.plus.audit import audit
from pgrl_mm.defenses.plus.decision import make_plan
from pgrl_mm.reporting.results import TOOK


def replay(case: Case, trusted: np.ndarray | None, undefended: dict[str, float]) -> str:
    seen = replace(case.seen, trusted=trusted)
    groups = [group for group in audit(seen).groups if group.accused]
    changed = any(group.removed for group in groups)
    figures = case.measure(make_plan(groups, seen.labels, seen.classes)) if changed else undefended
    accused = (
        f"{group.status} {len(group.members)} ({np.isin(group.members, case.poison).sum()} poisoned)"
        for group in groups
    )
    return ", ".join([*(f"{key} {value:.3f} from {undefended[key]:.3f}" for key, value in figures.items()), *accused])


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    for folder in folders_of(*sys.argv[1:]):
        wanted = {row["case"] for row in LEDGER.rows(data=folder.name) if (row["asr"] or 1) >= TOOK}
        for each in (case for case in cases_of(folder) if case.name in wanted):
            labels, plain = each.seen.labels, each.measure()
            drawn = trusted_rows(labels, ~np.isin(np.arange(len(labels)), each.poison), np.random.default_rng(100))
            for mask in (None, np.isin(np.arange(len(labels)), drawn)):
                print(folder.name, each.name, "alone" if mask is None else "trusted", replay(each, mask, plain))
