"""One check of a network: propose and test until no more marks turn up."""

from collections import Counter
from collections.abc import Iterable
from itertools import chain, zip_longest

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
    judge.references = [c for c in proposed if len(c.members) >= 4 * rules.smallest_group]
    queue, failures, searches = _in_testing_order(filter(judge.worth_testing, proposed)), Counter[int](), Counter[int]()
    while queue and failures.total() < _PATIENCE:
        candidate = queue.pop(0)
        label = candidate.label
        if failures[label] >= max(_PATIENCE_PER_CLASS, _PATIENCE / pool.classes):
            continue
        attacked = any(known.label == label for known in marks.all)
        mark = judge.judge(candidate, attacked, repair_due=searches.total() > 0)
        if mark is None:
            failures[label] += 1
            continue
        marks.add(mark, candidate.rows, proposer.redraw(candidate))
        searches[label] += 1
        failures = Counter({other: count // 2 for other, count in failures.items() if other != label})
        again = filter(judge.worth_testing, propose(label)) if searches[label] < _SEARCHES_PER_CLASS else ()
        queue = [
            *_in_testing_order(again)[: 2 * _PATIENCE_PER_CLASS],
            *(other for other in queue if other.label != label),
        ]


def _by_promise(candidates: Iterable[Candidate]) -> list[Candidate]:
    return sorted(candidates, key=lambda candidate: -candidate.promise)


def _in_testing_order(candidates: Iterable[Candidate]) -> list[Candidate]:
    """The sharpest groups take turns with the large, blurred ones that lack trusted samples."""
    sharpest = _by_promise(candidates)
    best = sorted(sharpest[: 4 * _PATIENCE], key=lambda c: -c.promise * (c.size / len(c.members)) ** 0.5)
    untrusted = sorted((c for c in sharpest if c.luck < 0.15), key=lambda c: c.luck)[: _PATIENCE // 3]
    return list(dict.fromkeys(filter(None, chain(*zip_longest(best, untrusted), sharpest))))
