"""`report`: one offline HTML page about a run."""

from collections import Counter, defaultdict
from pathlib import Path
from typing import Any

from ..array_files import Arrays, read_arrays
from ..data.decisions import Decisions
from ..files import read_json
from ..runs import folder as files
from ..runs.stored import StoredRun
from ..runs.suspect_table import path_key
from ..text import printable, read_table
from .advice import HEADLINES, advice_of, commands_for_answers, next_command
from .exhibits import stored_exhibits
from .figures import class_colour, curve, feature_map
from .pages import write_page
from .previews import preview
from .questionnaire import questionnaire
from .scores import scores_for_page
from .summary import describe_leaks, describe_suspects
from .verdict import describe_classes, verdict_label

REPORT = "report.html"
_MOST_CLASS_ROWS = 40
_MOST_LEGEND_ENTRIES = 20


def write_report(run: StoredRun) -> Path:
    review, samples = read_arrays(run.path / files.REVIEW), run.suspects
    history = [row for _, row in read_table(run.path / files.HISTORY, ("stage", "epoch"))]
    classes = run.classes
    curves = {"loss": "Training loss", "suspects": "Suspects"}
    twin = run.path / files.UNDEFENDED / files.METRICS
    advice, verdict = advice_of(run), run.metrics["verdict"]
    exhibits = stored_exhibits(review, classes, run.form)
    write_page(
        "report.html",
        run.path / REPORT,
        name=run.path.name,
        advice=advice,
        headline=HEADLINES[advice.word],
        next_command=printable(next_command(run, advice)),
        commands={name: printable(command) for name, command in commands_for_answers(run).items()},
        measurements=describe_classes(verdict) if verdict else [],
        grade=verdict_label(verdict) if verdict else None,
        data_notes=(verdict or {}).get("notes", ()),
        metrics=run.metrics,
        undefended=read_json(twin) if twin.exists() else None,
        scores=scores_for_page(run.metrics),
        record=run.record,
        input=run.form.describe(),
        suspects=describe_suspects(
            run, None if run.metrics["suspects"] is None else sum(row["suspect"] for row in samples)
        ),
        class_rows=_class_rows(run, samples)[:_MOST_CLASS_ROWS],
        curves={title: picture for column, title in curves.items() if (picture := curve(history, column, title))},
        feature_map=feature_map(review, len(classes)),
        legend={name: class_colour(k, len(classes)) for k, name in enumerate(classes)}
        if len(classes) <= _MOST_LEGEND_ENTRIES
        else {},
        exhibits=exhibits,
        top_suspects=_cards(run, review, samples),
        audio=run.form.modality == "audio",
        leaks=" ".join(describe_leaks(run.metrics)),
        review=_questionnaire(run, exhibits),
    )
    return run.path / REPORT


def _questionnaire(run: StoredRun, exhibits: dict[int, dict[str, Any]]) -> dict[str, Any]:
    """Runs before format 3 have no questions."""
    questions, used = run.path / files.QUESTIONS, run.path / files.DECISIONS
    stored = read_json(questions) if questions.exists() else {}
    stored["groups"] = [exhibits.get(i, {}) | group for i, group in enumerate(stored.get("groups", ()))]
    if run.settings.attack_names:
        stored["source"] = None  # the files lack the simulated trigger
    earlier = Decisions.read(used) if used.exists() else None
    return questionnaire(stored, run.classes, run.form.modality == "audio", earlier)


def _class_rows(run: StoredRun, samples: list[dict[str, Any]]) -> list[dict[str, Any]]:
    sizes = Counter(row["label"] for row in samples)
    flagged = Counter(row["label"] for row in samples if row["suspect"])
    accuracy = {name: row["acc"] for name, row in run.metrics["per_class"].items()}
    rows = [
        {
            "name": name,
            "size": size,
            "suspects": flagged[name],
            "share": flagged[name] / size,
            "acc": accuracy.get(name),
        }
        for name, size in sorted(sizes.items())
    ]
    return sorted(rows, key=lambda row: -row["share"])


def _cards(run: StoredRun, review: Arrays, samples: list[dict[str, Any]]) -> dict[str, list[dict[str, Any]]]:
    """The stored top suspects, less those that a person has since cleared."""
    suspects = {path_key(row["path"]): row for row in samples if row["suspect"]}
    groups = defaultdict(list)
    for path, sample in zip(review["paths"], review["samples"], strict=True):
        if row := suspects.get(path_key(str(path))):
            groups[row["label"]].append(row | {"preview": preview(sample, run.form)})
    return dict(sorted(groups.items(), key=lambda group: -len(group[1])))
