"""The answer to "was my data poisoned?", as metrics.json stores it."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from ..errors import name_some
from .advice import advice_from, is_measured_to_remain
from .groups import UNLIKELY, group_record, line, ranked_groups

if TYPE_CHECKING:
    from ..defenses.base import Exhibit, Finding

PROVEN, SUSPECTED, NONE_FOUND = "proven", "suspected", "none found"
_MOST_LINES = 10  # for groups, and for classes


def ranked_exhibits(findings: "Sequence[Finding] | None", groups: "Sequence[Exhibit]") -> "Sequence[Exhibit]":
    """A defence that ranks no groups shows those of its findings."""
    return groups or [each._replace(label=finding.label) for finding in findings or () for each in finding.exhibits]


def verdict_record(
    findings: "Sequence[Finding] | None",
    classes: Sequence[str],
    pool_paths: Sequence[str],
    groups: "Sequence[Exhibit]" = (),
) -> dict[str, Any] | None:
    if findings is None:
        return None
    ordered = sorted(findings, key=lambda finding: (not finding.remains, finding.proof is None))
    details = [_details(finding, classes, pool_paths) for finding in ordered]
    grades = [row["grade"] for row in details]
    verdict = {
        "grade": PROVEN if PROVEN in grades else SUSPECTED if grades else NONE_FOUND,
        "remains": any(finding.remains for finding in findings),
        "undecided": sum(not group["removed"] for row in details for group in row["groups"]),
        "attacked_classes": [
            {"class": row["class"], "suspects": finding.suspects, "evidence": _evidence(finding, row)}
            for finding, row in zip(ordered, details, strict=True)
        ],
        "findings": details,
        "groups": [group_record(group, classes) for group in ranked_exhibits(findings, groups)],
    }
    advice = advice_from(verdict)
    summary = " ".join([str(advice), *describe_groups(verdict, unlikely=False), *describe_classes(verdict)])
    return {"advice": advice.word, "summary": summary} | verdict


def verdict_label(verdict: Mapping[str, Any]) -> str:
    """Runs of pgrl-mm 0.1 have no grade, and proved nothing."""
    grade = verdict.get("grade", SUSPECTED if verdict["attacked_classes"] else NONE_FOUND)
    return f"{grade}, remains" if verdict.get("remains") else grade


def describe_groups(verdict: Mapping[str, Any], unlikely: bool = True) -> list[str]:
    groups = [group for group in ranked_groups(verdict) if unlikely or group["status"] != UNLIKELY]
    rest = [f"The report has {len(groups) - _MOST_LINES:,} more."] if len(groups) > _MOST_LINES else []
    return [*map(line, groups[:_MOST_LINES]), *rest]


def describe_classes(verdict: Mapping[str, Any]) -> list[str]:
    """What was measured of each accused class, beyond what its groups say."""
    if verdict["attacked_classes"] and not ranked_groups(verdict):
        return [verdict["summary"]] if "summary" in verdict else []  # as the earliest releases stored it
    findings = verdict.get("findings", ())
    lines = [words for finding in findings if (words := _measurements(finding))]
    if len(lines) > _MOST_LINES:
        lines[_MOST_LINES:] = [f"metrics.json has the same for {len(lines) - _MOST_LINES:,} more."]
    if wrong := [path for finding in findings for path in finding["marked_trusted"]]:
        lines.append(f"Check whether the trusted set holds poison too, and delete it there: {name_some(wrong)}.")
    return lines


def _details(finding: "Finding", classes: Sequence[str], pool_paths: Sequence[str]) -> dict[str, Any]:
    return {
        "class": classes[finding.label],
        "groups": [group_record(group._replace(label=finding.label), classes) for group in finding.exhibits],
        "grade": PROVEN if finding.proof else SUSPECTED,
        "proof": finding.proof._asdict() if finding.proof else None,
        "still_labelled": finding.still_labelled,
        "remains": bool(finding.remains),
        "marked_trusted": [pool_paths[row] for row in finding.marked_trusted],
    }


def _evidence(finding: "Finding", details: Mapping[str, Any]) -> str:
    return f"{finding.evidence}. {_trial(details)}" if finding.proof else finding.evidence


def _trial(finding: Mapping[str, Any]) -> str:
    proof = finding["proof"]
    strength = "" if proof["strength"] == 1 else f" at {proof['strength']} times its strength"
    control = f" (control: {proof['control']:.0%})" if proof["control"] else ""
    return (
        f"What the samples share was copied{strength} onto {proof['hosts']:,} others, and it turned "
        f"{proof['turned']:.0%} into {finding['class']!r}{control}; in the final model, {proof['turned_finally']:.0%}"
    )


def _measurements(finding: Mapping[str, Any]) -> str:
    name, share, sentences = finding["class"], finding["still_labelled"], []
    if finding["proof"]:
        sentences.append(f"A backdoor into {name!r} is proven. {_trial(finding)}.")
    if share is not None:
        sentences.append(f"Of suspects that it was not trained on, the final model takes {share:.0%} for {name!r}.")
    if is_measured_to_remain(finding):
        sentences.append(f"THE BACKDOOR REMAINS: the trigger that leads to {name!r} still works.")
    return " ".join(sentences)
