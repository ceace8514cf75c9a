"""One check of a network: propose and test until no more marks turn up."""

from collections import Counter

import numpy as np

from ...training.pool import Pool
from .judge import Judge, Standards
from .marks import Marks
from .propose import Candidate, Proposer, distinct
from .transplant import Transplanter

_PATIENCE, _PATIENCE_PER_CLASS = 12, 4  # failed candidates in a row
_SEARCHES_PER_CLASS = 4


def find_marks(pool: Pool, marks: Marks, proposer: Proposer, transplanter: Transplanter, rules: Standards) -> None:
    """Adds them to `marks`. One attack may use several triggers, and the plainest hides the others."""
    judge = Judge(rules, transplanter, [])

    def propose(label: int) -> list[Candidate]:
        return distinct(proposer.propose(label, ~marks.members, marks.position))

    proposed = _by_promise([candidate for label in range(pool.classes) for candidate in propose(label)])
    judge.natural = [c for c in proposed if len(c.members) >= 4 * rules.smallest_group]
    queue, failures, searches = list(filter(judge.worth_testing, proposed)), Counter[int](), Counter[int]()
    while queue and failures.total() < _PATIENCE:
        candidate = queue.pop(0)
        label = candidate.label
        if failures[label] >= max(_PATIENCE_PER_CLASS, _PATIENCE / pool.classes):
            continue
        mark = judge.judge(candidate) or judge.judge_sequel(candidate, marks.all, alongside=searches[label] > 0)
        if mark is None:
            failures[label] += 1
            continue
        marks.add(mark, candidate.rows, proposer.redraw(candidate))
        searches[label] += 1
        failures = Counter({other: count // 2 for other, count in failures.items() if other != label})
        again = filter(judge.worth_testing, propose(label)) if searches[label] < _SEARCHES_PER_CLASS else ()
        queue = _by_promise([*again, *(other for other in queue if other.label != label)])


def _by_promise(candidates: list[Candidate]) -> list[Candidate]:
    return [candidates[i] for i in np.argsort([-candidate.promise for candidate in candidates])]
