"""A model's figures: overall, class by class, and how far its confidence can be believed."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from ..plurals import counted
from .terminal import Part, percent, styled, table

Metrics = Mapping[str, Any]
_MOST_IN_MATRIX = 20  # classes; with more, the commonest mistakes are listed
_MOST_MISTAKES, _MOST_NAMED, _MOST_ON_PAGE = 10, 3, 40
_NOTABLY_FLAGGED = 0.05


class Figure(NamedTuple):
    title: str
    share: float
    of: str  # what it is a share of
    undefended: float | None = None


def figures(metrics: Metrics, undefended: Metrics | None = None) -> list[Figure]:
    """Return the figures that were measured, each beside that of the same run without a defence, if there is one."""
    others = {key: share for key, (_, share, _) in _shares(undefended).items()} if undefended else {}
    rows = _shares(metrics).items()
    return [Figure(title, share, of, others.get(key)) for key, (title, share, of) in rows if share is not None]


def _shares(metrics: Metrics) -> dict[str, tuple[str, float | None, str]]:
    rows = {"acc": ("Accuracy (ACC)", metrics["acc"], f"of {counted(metrics['acc_n'], 'test sample')}")}
    rows["cross"] = ("Cross-validated", metrics.get("acc_cross_validated"), "of all samples, which is steadier")
    if leaked := metrics.get("leaked_n"):
        rest = f"as {counted(leaked, 'has', 'have')} a twin in training"
        rows["leaks"] = ("Without near-duplicates", metrics["acc_without_leaks"], rest)
    for row in metrics["attacks"]:
        name, inputs = row["attack"], counted(row["asr_n"], "input")
        rows[f"asr {name}"] = (
            "Attack success (ASR)",
            row["asr"],
            f"of {inputs} with the {name} trigger went to {row['target']!r}",
        )
        rows[f"acc {name}"] = ("Accuracy with the trigger", row["triggered_acc"], "of them got their true class")
        if row["asr_unflagged"] is not None and row["asr"] - row["asr_unflagged"] >= _NOTABLY_FLAGGED:
            rows[f"unflagged {name}"] = ("ASR without a flag", row["asr_unflagged"], "of them went there unflagged")
    for key, title, kind in (("tpr", "Poison caught (TPR)", "poisoned"), ("fpr", "Benign suspected (FPR)", "benign")):
        if metrics.get(key) is not None:  # only training measures these
            rows[key] = (title, metrics[key], f"of {counted(metrics[f'{key}_n'], f'{kind} sample')}")
    return rows | {"flagged": ("Flagged by predict", metrics["flagged"], "of ordinary test inputs")}


def figure_table(rows: Sequence[Figure], defense: str = "") -> list[Part]:
    """Return the figures as a table, if there are any. `defense` heads their column beside the undefended ones."""
    if any(row.undefended is not None for row in rows):
        cells = [[row.title, percent(row.undefended), percent(row.share), row.of] for row in rows]
        return [table(["Defence", "none", defense, ""], cells)]
    return [table([""] * 3, [[row.title, percent(row.share), row.of] for row in rows])] if rows else []


def describe_weak_classes(metrics: Metrics) -> list[str]:
    """Return a warning that names the classes that are mostly wrong, which a good accuracy can hide."""
    weak = [(name, row) for name, row in _tested_classes(metrics) if row["acc"] < 0.5]
    if not weak or metrics["collapsed_to"] is not None:
        return []
    named = []
    for name, row in weak[:_MOST_NAMED]:
        taken_for = [f", most often taken for {answer!r}" for true, answer, _ in _mistakes(metrics) if true == name]
        named.append(f"{name!r} ({round(row['acc'] * row['n']):,} of {row['n']:,} right{''.join(taken_for[:1])})")
    more = f" and {len(weak) - len(named):,} more" if len(weak) > len(named) else ""
    return [f"Warning: {counted(len(weak), 'class is', 'classes are')} mostly wrong: {', '.join(named)}{more}."]


def describe_details(metrics: Metrics) -> list[str]:
    """Return sentences on what the table of figures leaves out: the target class, kinds of flag, calibration."""
    lines = [
        f"With the {row['attack']} trigger, {own:.1%} of the samples of {row['target']!r} itself were right."
        for row in metrics["attacks"]
        if (own := row.get("triggered_target_acc")) is not None
    ]
    if metrics["flagged"] and (unfamiliar := metrics.get("unfamiliar")) is not None:
        lines.append(
            f"Of ordinary test inputs, {unfamiliar:.1%} are flagged as unlike the training data, and "
            f"{metrics['flagged'] - unfamiliar:.1%} because their answer rests on a group that was kept."
        )
    if metrics["calibration_error"] is not None:
        lines.append(
            f"Calibration error (ECE): {metrics['calibration_error']:.3f}. The mean confidence is "
            f"{metrics['confidence']:.1%}, at an accuracy of {metrics['acc']:.1%}."
        )
    return lines


def class_tables(metrics: Metrics) -> list[Part]:
    """Return precision and recall, and then the confusion matrix or the commonest mistakes."""
    rows = [
        [name, percent(row["precision"]), percent(row["recall"]), f"{row['n']:,}"]
        for name, row in metrics["per_class"].items()
        if row["n"] or row["precision"] is not None
    ]
    parts: list[Part] = [
        styled("Accuracy per class, which is its recall"),
        table(["Class", "Precision", "Recall", "Samples"], rows),
    ]
    if matrix := _matrix(metrics):
        cells = [[f"{k:>2} {name}", *map(str, counts)] for k, (name, counts) in enumerate(matrix.items(), 1)]
        header = ["", *(str(k + 1) for k in range(len(matrix)))]
        return [
            *parts,
            "",
            styled("Confusion matrix: rows are true classes, columns are answers"),
            table(header, cells),
        ]
    cells = [[true, answer, f"{count:,}"] for true, answer, count in _mistakes(metrics)[:_MOST_MISTAKES]]
    mistakes: list[Part] = ["", styled("The commonest mistakes"), table(["Class", "Taken for", "Samples"], cells)]
    return [*parts, *(mistakes if cells else ())]


def scores_for_page(metrics: Metrics) -> dict[str, Any]:
    """Return what the template scores.html shows."""
    tested = _tested_classes(metrics)
    return {
        "sentences": describe_details(metrics),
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
    cells = ((true, *cell) for true, answers in metrics["confusion"].items() for cell in answers.items())
    return sorted((cell for cell in cells if cell[0] != cell[1]), key=lambda cell: -cell[2])
