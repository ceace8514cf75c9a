"""The answer to "was my data poisoned?", as metrics.json stores it."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from .groups import group_record

if TYPE_CHECKING:
    from ..defenses.base import Exhibit, Finding

SUSPECTED, NONE_FOUND = "suspected", "none found"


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
