"""How a model does class by class, how far its confidence can be believed, and what it flags.

Runs of earlier releases lack some of these figures, and then nothing is said of them.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from ..plurals import counted

Metrics = Mapping[str, Any]
_MOST_IN_MATRIX = 20  # classes; with more, the commonest mistakes are listed
_MOST_MISTAKES, _MOST_NAMED, _MOST_ON_PAGE = 10, 3, 40


def describe_weak_classes(metrics: Metrics) -> list[str]:
    """Those that are mostly wrong, which a good accuracy can hide."""
    weak = [(name, row) for name, row in _tested_classes(metrics) if row["acc"] < 0.5]
    if not weak or metrics["collapsed_to"] is not None:
        return []
    named = []
    for name, row in weak[:_MOST_NAMED]:
        taken_for = [f", most often taken for {answer!r}" for true, answer, _ in _mistakes(metrics) if true == name]
        named.append(f"{name!r} ({round(row['acc'] * row['n']):,} of {row['n']:,} right{''.join(taken_for[:1])})")
    more = f" and {len(weak) - len(named):,} more" if len(weak) > len(named) else ""
    return [f"Warning: {counted(len(weak), 'class is', 'classes are')} mostly wrong: {', '.join(named)}{more}."]


def describe_flags(metrics: Metrics) -> list[str]:
    if metrics.get("flagged") is None:
        return []
    return [
        f"Flagged: {metrics['flagged']:.1%} of ordinary test inputs, whose answer rests on a group that was kept.",
        *(
            f"Of the inputs with the {row['attack']} trigger, {row['asr_unflagged']:.1%} went to the target unflagged."
            for row in metrics["attacks"]
            if row["asr_unflagged"] is not None
        ),
    ]


def describe_calibration(metrics: Metrics) -> list[str]:
    if metrics.get("calibration_error") is None:
        return []
    return [
        f"Calibration error (ECE): {metrics['calibration_error']:.3f}. The mean confidence is "
        f"{metrics['confidence']:.1%}, at an accuracy of {metrics['acc']:.1%}."
    ]


def tabulate_classes(metrics: Metrics) -> list[str]:
    """Precision and recall, then the confusion matrix, as lines of a fixed width. It takes `evaluate`'s result."""
    rows = [
        [name, _percent(row["precision"]), _percent(row["recall"]), f"{row['n']:,}"]
        for name, row in metrics["per_class"].items()
        if row["n"] or row["precision"] is not None
    ]
    lines = ["Accuracy per class, which is its recall:", *_aligned([["", "Precision", "Recall", "Samples"], *rows])]
    if matrix := _matrix(metrics):
        numbered = [[f"{k:>2} {name}", *map(str, counts)] for k, (name, counts) in enumerate(matrix.items(), 1)]
        header = ["", *(str(k + 1) for k in range(len(matrix)))]
        return [
            *lines,
            "Confusion matrix (rows are true classes, columns are answers):",
            *_aligned([header, *numbered]),
        ]
    mistakes = [f"  {count:,} of {true!r} taken for {answer!r}" for true, answer, count in _mistakes(metrics)]
    return [*lines, "The commonest mistakes:", *mistakes[:_MOST_MISTAKES]] if mistakes else lines


def scores_for_page(metrics: Metrics) -> dict[str, Any]:
    """What the template scores.html shows."""
    tested = _tested_classes(metrics) if "confusion" in metrics else []
    return {
        "warnings": describe_weak_classes(metrics),
        "sentences": [*describe_flags(metrics), *describe_calibration(metrics)],
        "classes": tested[:_MOST_ON_PAGE],
        "classes_left_out": len(tested[_MOST_ON_PAGE:]),
        "matrix": _matrix(metrics) if tested else {},
        "mistakes": _mistakes(metrics)[:_MOST_MISTAKES],
    }


def _tested_classes(metrics: Metrics) -> list[tuple[str, dict[str, Any]]]:
    """The worst first."""
    return sorted((item for item in metrics["per_class"].items() if item[1]["n"]), key=lambda item: item[1]["acc"])


def _matrix(metrics: Metrics) -> dict[str, list[int]]:
    confusion = metrics["confusion"]
    if len(confusion) > _MOST_IN_MATRIX:
        return {}
    return {name: [answers.get(other, 0) for other in confusion] for name, answers in confusion.items()}


def _mistakes(metrics: Metrics) -> list[tuple[str, str, int]]:
    """The true class, the answer and how often, the commonest first."""
    cells = ((true, *cell) for true, answers in metrics.get("confusion", {}).items() for cell in answers.items())
    return sorted((cell for cell in cells if cell[0] != cell[1]), key=lambda cell: -cell[2])


def _percent(share: float | None) -> str:
    return "-" if share is None else f"{share:.1%}"


def _aligned(table: Sequence[Sequence[str]]) -> list[str]:
    first, *others = (max(map(len, column)) for column in zip(*table, strict=True))
    return ["  ".join(["", row[0].ljust(first), *map(str.rjust, row[1:], others)]) for row in table]
