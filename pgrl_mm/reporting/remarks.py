"""What else a person should know of a run, in sentences that the summary and the page share."""

from collections import Counter
from collections.abc import Sequence

from ..errors import name_some
from ..plurals import counted
from ..runs.folder import SUSPECTS, WRONG_LABELS
from ..runs.stored import StoredRun
from ..text import read_table
from .groups import SUSPECTED, UNLIKELY, Group, is_backdoor, is_kept
from .scores import describe_weak_classes

_NOTABLE_PAIR, _FEWEST_OF_A_PAIR, _MOST_PAIRS = 0.2, 3, 2  # a share of the wrong labels, and counts
_ENOUGH_TO_TEST, _MANY_WRONG = 30, 0.1


def remarks_on(run: StoredRun) -> list[str]:
    """Return the remarks that apply to the run, the most pressing first."""
    verdict = run.metrics["verdict"] or {"findings": [], "groups": [], "notes": []}
    lines = [*describe_weak_classes(run.metrics), *_thin_test_set(run)]
    if marked := [path for finding in verdict["findings"] for path in finding["marked_trusted"]]:
        lines.append(f"Check whether the trusted set holds poison too, and delete it there: {name_some(marked, 3)}.")
    if blank := blank_samples(run):
        subject = counted(len(blank), "training sample is", "training samples are")
        lines.append(f"{subject} {run.form.blank}: {name_some(blank, 3)}.")
    return [
        *lines,
        *_own_answers(run),
        *_changes(run, verdict["groups"]),
        *_wrong_labels(run),
        *verdict["notes"],
        *_how_to_settle(run, verdict["groups"]),
    ]


def blank_samples(run: StoredRun) -> list[str]:
    """Return the names of the training samples that hold nothing."""
    return list(map(str, run.review.get("blank", ())))


def _thin_test_set(run: StoredRun) -> list[str]:
    """The 95 % interval counts copies, and the samples of one subject, once."""
    distinct, accuracy, size = run.record["test_groups"], run.metrics["acc"], run.metrics["acc_n"]
    if not distinct or distinct >= min(size, _ENOUGH_TO_TEST) or run.metrics["acc_cross_validated"] is not None:
        return []
    from scipy.stats import binomtest

    low, high = binomtest(round(accuracy * distinct), distinct).proportion_ci(method="wilson")
    return [
        f"Warning: the {size:,} test samples come from only {distinct:,} independent groups, so the accuracy on new "
        f"data may be anywhere from {low:.0%} to {high:.0%}."
    ]


def _own_answers(run: StoredRun) -> list[str]:
    """Those that a person's answers condemned are told apart from those that the defence found."""
    if not run.obeyed.answers or not (suspects := run.metrics["suspects"]):
        return []
    own = min(suspects, run.questions["condemned"])
    rest = f"the defence {suspects - own:,} more" if suspects > own else "the defence no other"
    return [f"Your own answers set aside {counted(own, 'sample')}, and {rest}. {SUSPECTS} lists them."] if own else []


def _changes(run: StoredRun, groups: Sequence[Group]) -> list[str]:
    if not (like := run.record["like"]):
        return []

    def facts(samples: int, accuracy: float | None, groups: Sequence[Group]) -> dict[str, str]:
        return {
            "training samples": f"{samples:,}",
            "accuracy": "unknown" if accuracy is None else f"{accuracy:.1%}",
            "groups acted on": str(sum(not is_kept(group) for group in groups)),
            "groups that await an answer": str(sum(group["status"] == SUSPECTED for group in groups)),
        }

    then = facts(like["samples"]["train"], like["accuracy"], like["groups"])
    now = facts(run.record["samples"]["train"], run.metrics["acc"], groups)
    changed = [f"{name} from {then[name]} to {now[name]}" for name in now if now[name] != then[name]]
    if not changed:
        return [f"It has as many samples and groups as {like['run']}, and the same accuracy."]
    return [f"Changed against {like['run']}: {', '.join(changed)}."]


def _wrong_labels(run: StoredRun) -> list[str]:
    if not (run.path / WRONG_LABELS).exists():
        return []
    rows = [row for _, row in read_table(run.path / WRONG_LABELS, ("label", "likely"))]
    pairs = Counter(tuple(sorted((row["label"], row["likely"]))) for row in rows)
    common = [
        f"{count:,} between {first!r} and {second!r}"
        for (first, second), count in pairs.most_common(_MOST_PAIRS)
        if count >= max(_FEWEST_OF_A_PAIR, _NOTABLE_PAIR * len(rows))
    ]
    between = f": {', and '.join(common)}" if common else ""
    subject = counted(len(rows), "label looks", "labels look")
    if len(rows) >= _MANY_WRONG * run.record["samples"]["train"]:
        return [f"{subject} wrong, or the classes are hard to tell apart{between}. {WRONG_LABELS} lists them."]
    return [f"{subject} wrong{between}. {WRONG_LABELS} lists them."] if rows else []


def _how_to_settle(run: StoredRun, groups: Sequence[Group]) -> list[str]:
    doubtful = [group for group in groups if group["status"] != UNLIKELY and group["terms"] and not is_backdoor(group)]
    if not doubtful or run.record["samples"]["trusted"]:
        return []
    return [
        "Ten checked samples of each class can settle such a doubt: pass their folder as --trusted. "
        "The command pick-trusted draws candidates."
    ]
