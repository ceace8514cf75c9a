"""A run's result, and an evaluation's, on one screen."""

import shlex
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ..plurals import counted
from ..runs.folder import SKIPPED
from ..runs.stored import StoredRun
from .advice import DEPLOY, REVIEW, STOP, advice_of, next_command
from .groups import UNLIKELY, in_short, numbered
from .remarks import remarks_on
from .scores import Figure, class_tables, describe_details, describe_weak_classes, figure_table, figures
from .terminal import Part, command, render, styled, table

_COLOURS = {DEPLOY: "green", REVIEW: "yellow", STOP: "red", None: "default"}
_MOST_GROUPS = 5


def summarize(run: StoredRun) -> str:
    """Return the run's result as plain text, with the notes that were printed while it ran."""
    notes = [f"Note: {note}" for note in run.record["notes"]]
    return render(
        *_screen(run, run.path, f"Training took {_duration(run.metrics['train_seconds'])}.", notes), plain=True
    )


def closing_screen(run: StoredRun, seconds: float) -> str:
    """Return what the train command ends with, after it has taken this long in all."""
    inside = run.path.is_relative_to(Path.cwd()) and run.path != Path.cwd()
    near = run.path.relative_to(Path.cwd()) if inside else run.path
    return render(*_screen(run, run.path if str(near).startswith("-") else near, f"It took {_duration(seconds)}."))


def describe_evaluation(metrics: Mapping[str, Any]) -> str:
    """Return the figures that `evaluate` measured, overall and class by class."""
    collapsed = metrics["collapsed_to"]
    warnings = [] if collapsed is None else [f"Warning: the model answers {collapsed!r} for nearly everything."]
    remarks = [*warnings, *describe_weak_classes(metrics), *describe_details(metrics)]
    return render(*_spaced(figure_table(figures(metrics)), remarks, class_tables(metrics)))


def figures_of(run: StoredRun) -> list[Figure]:
    """Return the run's figures, beside those of the run without a defence that --compare adds."""
    return figures(run.metrics, run.undefended.metrics if run.undefended else None)


def describe_training(run: StoredRun) -> str:
    """Return one sentence on what was trained, and on what."""
    samples, classes = counted(run.record["samples"]["train"], "sample"), counted(len(run.classes), "class", "classes")
    defense = "no defence" if run.settings.defense == "none" else run.settings.defense
    return f"Trained {run.network} on {samples} of {classes} with {defense}."


def _screen(run: StoredRun, folder: Path, time: str, notes: Sequence[str] = ()) -> list[Part]:
    advice, skipped = advice_of(run), run.record["samples"]["skipped"]
    unread = [f"{counted(skipped, 'file')} could not be read: see {SKIPPED}."] if skipped else []
    return _spaced(
        [styled(advice.headline, f"bold {_COLOURS[advice.word]}"), advice.reason],
        figure_table(figures_of(run), run.settings.defense),
        _group_table(run),
        [*remarks_on(run), *unread, *notes],
        [
            styled(f"{describe_training(run)} {time}", "dim"),
            *(
                [command("See the samples:", shlex.join(["pgrl-mm", "review", str(folder)]))]
                if advice.word == DEPLOY
                else []
            ),
            command("Next:", next_command(run, advice, folder)),
        ],
    )


def _group_table(run: StoredRun) -> list[Part]:
    """Unlikely groups are left to the page."""
    groups = [
        group for group in numbered((run.metrics["verdict"] or {}).get("groups", ())) if group["status"] != UNLIKELY
    ]
    rows = [
        [str(group["number"]), group["status"], f"{group['size']:,}", group["class"], in_short(group)]
        for group in groups[:_MOST_GROUPS]
    ]
    more = [f"  The page has {len(groups) - len(rows):,} more."] if len(groups) > len(rows) else []
    return [table(["Group", "Status", "Samples", "Label", "Evidence"], rows), *more] if rows else []


def _spaced(*blocks: Sequence[Part]) -> list[Part]:
    return [part for block in blocks if block for part in ("", *block)][1:]


def _duration(seconds: float) -> str:
    return f"{seconds:.0f} s" if seconds < 120 else f"{seconds / 60:.0f} min"
