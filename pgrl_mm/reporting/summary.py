"""Results in plain words."""

from collections.abc import Mapping, Sequence
from typing import Any

from ..data.decisions import REMOVE, Decisions
from ..files import read_json
from ..plurals import counted
from ..runs.folder import DECISIONS, QUESTIONS, SKIPPED, SUSPECTS
from ..runs.stored import StoredRun
from ..text import printable
from .advice import advice_of, next_command
from .scores import describe_calibration, describe_flags, describe_weak_classes, tabulate_classes
from .verdict import describe_classes, describe_groups

_MOSTLY_BLANK = 0.2


def describe_verdict(run: StoredRun) -> list[str]:
    advice, verdict = advice_of(run), run.metrics["verdict"]
    lines = [str(advice), f"Next: {next_command(run, advice)}", ""]
    if verdict and (details := [*describe_groups(verdict), *describe_classes(verdict)]):
        lines += [*details, ""]
    return lines


def notes_of(run: StoredRun) -> list[str]:
    return [*(run.metrics["verdict"] or {}).get("notes", ()), *run.record["notes"]]


def describe_model(metrics: Mapping[str, Any]) -> list[str]:
    lines = []
    if metrics["acc"] is not None:
        lines.append(f"Accuracy (ACC): {metrics['acc']:.1%} of {counted(metrics['acc_n'], 'test sample')}.")
    lines += [
        f"Attack success (ASR): {row['asr']:.1%} of {counted(row['asr_n'], 'input')} with the {row['attack']} trigger "
        f"went to {row['target']!r}; {row['triggered_acc']:.1%} got their true class."
        + (f" Of triggered samples of the target itself, {own:.1%} were right." if own is not None else "")
        for row in metrics["attacks"]
        if row["asr"] is not None
        for own in [row.get("triggered_target_acc")]
    ]
    if metrics["collapsed_to"] is not None:
        blank = metrics.get("blank_inputs", 0)
        cure = (
            f"{blank:.0%} of the training samples are blank as they were read: check the files and their format."
            if blank >= _MOSTLY_BLANK
            else "Train for more epochs, or lower the learning rate."
        )
        lines.append(
            f"Warning: the model has collapsed. It answers {metrics['collapsed_to']!r} for nearly everything, "
            f"so do not use it. {cure}"
        )
    return lines


def describe_leaks(metrics: Mapping[str, Any]) -> list[str]:
    if not metrics.get("leaked_n"):
        return []
    rest = metrics["acc_without_leaks"]
    without = "" if rest is None else f" Without such twins, accuracy is {rest:.1%}."
    twins = (
        "test sample is a near-duplicate of a training sample",
        "test samples are near-duplicates of training samples",
    )
    return [f"{counted(metrics['leaked_n'], *twins)}.{without}"]


def describe_suspects(run: StoredRun, suspects: int | None) -> list[str]:
    """Those that a person's own answers condemned are told apart from those that the defence found."""
    if suspects is None:
        return []
    own, samples = min(suspects, _condemned(run)), run.record["samples"]["train"]
    if own and own == suspects:
        return [f"Your own answers set aside {own:,} of {samples:,} training samples. The defence suspects no other."]
    if not suspects:
        kept = (run.metrics["verdict"] or {}).get("undecided")
        return [f"None of the {samples:,} training samples was set aside{', pending your review' if kept else ''}."]
    origin = f", {own:,} of them by your own answers" if own else ""
    return [f"Suspects: {suspects:,} of {samples:,} training samples{origin}. {SUSPECTS} lists them first."]


def _condemned(run: StoredRun) -> int:
    if not (run.path / DECISIONS).exists():
        return 0
    if (stored := read_json(run.path / QUESTIONS).get("condemned")) is not None:
        return int(stored)
    answers = Decisions.read(run.path / DECISIONS).merged().answers
    return sum(len(answer["samples"]) for answer in answers if answer["answer"] == REMOVE)


def describe_detection(metrics: Mapping[str, Any]) -> list[str]:
    lines = []
    if metrics["tpr"] is not None:
        lines.append(f"Poison caught (TPR): {metrics['tpr']:.1%} of {metrics['tpr_n']:,}.")
    if metrics["fpr"] is not None:
        lines.append(f"Benign samples suspected (FPR): {metrics['fpr']:.1%} of {metrics['fpr_n']:,}.")
    return lines


def summarize(run: StoredRun) -> str:
    metrics, record = run.metrics, run.record
    lines = [
        *describe_verdict(run),
        f"Trained on {record['samples']['train']:,} samples of {len(run.classes)} classes ({run.form.describe()}) "
        f"with the defence {run.settings.defense} in {metrics['train_seconds']:.0f} s.",
        *describe_model(metrics),
        *describe_weak_classes(metrics),
        *describe_flags(metrics),
        *describe_leaks(metrics),
        *describe_suspects(run, metrics["suspects"]),
        *describe_detection(metrics),
        *(f"Note: {note}" for note in notes_of(run)),
    ]
    if record["samples"]["skipped"]:
        lines.append(f"The unreadable files are listed in {SKIPPED}.")
    return printable("\n".join([*lines, f"The run is in {run.path}."]))


def side_by_side(runs: Sequence[StoredRun]) -> str:
    rows = {"ACC": "acc", "ASR": "asr", "TPR": "tpr", "FPR": "fpr"}
    table = [["Defence", *(run.settings.defense for run in runs)]]
    for title, key in rows.items():
        table.append([title, *("-" if run.metrics[key] is None else f"{run.metrics[key]:.1%}" for run in runs)])
    table.append(["Seconds", *(f"{run.metrics['train_seconds']:.0f}" for run in runs)])
    return "\n".join(row[0].ljust(8) + "".join(cell.rjust(12) for cell in row[1:]) for row in table)


def describe_evaluation(metrics: Mapping[str, Any]) -> str:
    parts = (describe_model, describe_weak_classes, describe_flags, describe_calibration, tabulate_classes)
    return printable("\n".join(line for part in parts for line in part(metrics)))
