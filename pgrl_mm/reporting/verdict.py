"""The answer to "was my data poisoned?", as metrics.json stores it."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from ..defenses.base import Exhibit, Finding

SUSPECTED, NONE_FOUND = "suspected", "none found"
_LARGEST_ODDS = 99  # JSON has no infinity


def verdict_record(
    findings: "Sequence[Finding] | None", classes: Sequence[str], pool_paths: Sequence[str], groups: "Sequence[Exhibit]"
) -> dict[str, Any] | None:
    """Return the verdict, still without its advice, or None if the defence does not judge classes."""
    if findings is None:
        return None
    ordered = sorted(findings, key=lambda finding: not finding.remains)
    details = [_details(finding, classes, pool_paths) for finding in ordered]
    return {
        "grade": SUSPECTED if findings else NONE_FOUND,
        "remains": any(finding.remains for finding in findings),
        "undecided": sum(not group["removed"] for row in details for group in row["groups"]),
        "attacked_classes": [
            {"class": classes[finding.label], "suspects": finding.suspects, "evidence": finding.evidence}
            for finding in ordered
        ],
        "findings": details,
        "groups": [group_record(group, classes) for group in groups],
    }


def verdict_label(verdict: Mapping[str, Any]) -> str:
    """Return the grade, and whether the backdoor remains, for a cell of a table."""
    return f"{verdict['grade']}, remains" if verdict["remains"] else str(verdict["grade"])


def _details(finding: "Finding", classes: Sequence[str], pool_paths: Sequence[str]) -> dict[str, Any]:
    return {
        "class": classes[finding.label],
        "groups": [group_record(group, classes) for group in finding.exhibits],
        "grade": SUSPECTED,
        "proof": None,
        "still_labelled": finding.still_labelled,
        "remains": bool(finding.remains),
        "still_works": bool(finding.remains) and any(group.removed for group in finding.exhibits),
        "marked_trusted": [pool_paths[row] for row in finding.marked_trusted],
    }


def group_record(group: "Exhibit", classes: Sequence[str]) -> dict[str, Any]:
    """Return the group as metrics.json stores it."""
    return {
        "class": classes[group.label],
        "status": group.status,
        "size": len(group.members),
        "odds": _finite(group.odds),
        "terms": {name: _finite(odds) for name, odds in group.terms.items()},
        "removed": bool(group.removed),
        "false_labels": bool(group.false_labels),
        "labels_look_false": bool(group.labels_look_false or group.false_labels),
        "repeats": group.signal is not None,
        "repeating": None if group.signal is None or group.repeating is None else int(group.repeating.sum()),
        "flagged": bool(group.flagged),
        "price": round(float(group.price), 5),
        "taken_for": dict(Counter(classes[label] for label in group.taken_for).most_common()),
        "reason": group.reason,
    }


def _finite(odds: float) -> float:
    return round(float(np.clip(np.nan_to_num(odds), -_LARGEST_ODDS, _LARGEST_ODDS)), 2)
