"""Replay the audit and the head on the cases of decision_record.py: decision_replay.py RECORDINGS [SET...]

It prints one line for each clean case and each backdoor that took. No network runs, so a repeated signal is not added
to other samples. Each audit is kept beside the recordings for as long as its code stays the same.
"""

import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from decision_cases import Case, cases_of

from pgrl_mm.defenses.plus.audit import audit
from pgrl_mm.defenses.plus.containment import flag_heads, softened
from pgrl_mm.defenses.plus.decision import within_budget
from pgrl_mm.defenses.plus.defense import PgrlPlus
from pgrl_mm.defenses.plus.groups import Group
from pgrl_mm.defenses.plus.plan import make_plan
from pgrl_mm.defenses.plus.verification import with_measured_price
from pgrl_mm.reporting.results import TOOK

SOURCES = (
    "audit",
    "examiner",
    "candidates",
    "sides",
    "search",
    "splits",
    "spaces",
    "completion",
    "signs",
    "repeats",
    "repeat_evidence",
    "decision",
    "faults",
)
SETTINGS = PgrlPlus()


def replay(case: Case) -> dict[str, Any]:
    files = (*(f"{name}.py" for name in SOURCES), "score_weights.json")
    return outcome(case, case.kept("audit", files, lambda: audit(case.seen, SETTINGS).groups))


def outcome(case: Case, groups: list[Group]) -> dict[str, Any]:
    seen = case.seen
    rows, targets = make_plan(groups, seen.labels, seen.classes, relabel=True, spare=False)
    head = case.head(rows, targets)
    answers = head.scores(seen.features).argmax(axis=1)
    priced = [with_measured_price(group, answers) if group.status == "left out" else group for group in groups]
    groups = within_budget(priced, SETTINGS, len(answers))
    if [group.key for group in groups] != [group.key for group in priced]:
        rows, targets = make_plan(groups, seen.labels, seen.classes, relabel=True, spare=False)
        head = case.head(rows, targets)
    head, groups = softened(head, rows, groups, SETTINGS)
    found = case.measure(head, flag_heads(head, rows, groups, SETTINGS.most_flagged))
    found |= {f"none_{key}": value for key, value in case.undefended.items()}
    if len(case.poison):
        benign = np.delete(np.arange(len(seen.labels)), case.poison)
        oracle = case.kept("oracle", (), lambda: case.measure(case.head(benign)))
        found |= {f"oracle_{key}": value for key, value in oracle.items()}
    return found | {"groups": groups}


def replayed(folder: Path) -> Iterator[tuple[Case, dict[str, Any]]]:
    return ((case, replay(case)) for case in cases_of(folder) if case.undefended.get("asr", 1) >= TOOK)


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    for folder in [Path(sys.argv[1], name) for name in sys.argv[2:]] or sorted(Path(sys.argv[1]).iterdir()):
        for case, found in replayed(folder):
            accused = [
                f"{group.status} {len(group.members)} ({np.isin(group.members, case.poison).sum()} poisoned)"
                for group in found.pop("groups")
                if group.accused
            ]
            print(folder.name, case.name, *(f"{key} {value:.3f}" for key, value in found.items()), *accused, sep=", ")
