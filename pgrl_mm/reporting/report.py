"""The HTML page about a run: one offline file, or the same page as `review` serves it."""

import json
from collections import Counter, defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..files import write_text
from ..runs import folder as files
from ..runs.stored import StoredRun
from ..runs.suspect_table import path_key
from ..text import printable, read_table
from .advice import advice_of, advice_when_trained, commands_for_answers, next_command
from .cards import SampleOf, add_previews, cards_without_preview
from .figures import class_colour, curve, feature_map
from .pages import render_page
from .previews import preview, spotlight
from .questionnaire import DOWNLOAD, questionnaire
from .remarks import blank_samples, remarks_on
from .scores import scores_for_page
from .summary import describe_training, figures_of

REPORT = "report.html"
_MOST_CLASS_ROWS = 40
_MOST_LEGEND_ENTRIES = 20


def write_report(run: StoredRun, sample_of: SampleOf) -> Path:
    """Write report.html into the run's folder, with as many previews as fit, and return its path."""
    spent = len(json.dumps(run.questions, default=lambda _: ""))
    add_previews(cards_without_preview(run.questions), sample_of, run.form, spent)
    write_text(run.path / REPORT, report_page(run, served=False))
    return run.path / REPORT


def report_page(run: StoredRun, served: bool) -> str:
    """Return the run's page. A served one saves each answer beside the run, and the other offers a download."""
    samples, classes, verdict = run.suspects, run.classes, run.metrics["verdict"]
    history = [row for _, row in read_table(run.path / files.HISTORY, ("stage", "epoch"))]
    curves = {"loss": "Training loss", "suspects": "Suspects"}
    answers_file = run.path / files.ANSWERS if served else DOWNLOAD
    # The script shows the banner that fits the answers as they stand.
    banners = {
        "trained": advice_when_trained(run.metrics, run.record),
        "settled": advice_when_trained(run.metrics, run.record, settled=True),
    }
    banners["accused"] = banners["trained"].once_accused()
    return render_page(
        "report.html",
        name=run.path.name,
        served=served,
        saved_file=printable(str(run.path / files.ANSWERS)),
        current=next(when for when, advice in banners.items() if advice == advice_of(run)),
        banners={when: (advice, printable(next_command(run, advice))) for when, advice in banners.items()},
        commands={name: printable(command) for name, command in commands_for_answers(run, answers_file).items()},
        answers_file=printable(str(answers_file)),
        figures=figures_of(run),
        remarks=remarks_on(run),
        measurements=_measurements(verdict) if verdict else [],
        blank=blank_samples(run),
        metrics=run.metrics,
        scores=scores_for_page(run.metrics),
        record=run.record,
        training=describe_training(run),
        input=run.form.describe(),
        own_changes=list(run.form.lowerings().values()),
        class_rows=_class_rows(samples)[:_MOST_CLASS_ROWS],
        curves={title: picture for column, title in curves.items() if (picture := curve(history, column, title))},
        feature_map=feature_map(run.review, len(classes)),
        legend={name: class_colour(k, len(classes)) for k, name in enumerate(classes)}
        if len(classes) <= _MOST_LEGEND_ENTRIES
        else {},
        top_suspects=_top_suspects(run, samples),
        audio=run.form.modality == "audio",
        review=_questionnaire(run, served),
    )


def _questionnaire(run: StoredRun, served: bool) -> dict[str, Any]:
    for card in (card for group in run.questions["groups"] for card in group["typical"] if "heat" in card):
        card["spotlight"] = spotlight(card["sample"], card["heat"], run.form)
    # Only a local page can show the data's own files, and those lack a simulated trigger.
    source = None if served or run.settings.attack_names else run.questions["source"]
    asked = run.questions | {"source": source}
    return questionnaire(asked, run.classes, run.form.modality == "audio", run.obeyed, run.answers)


def _measurements(verdict: Mapping[str, Any]) -> list[str]:
    """What was measured of each accused class, beyond what its groups say."""
    lines = []
    for finding, attacked in zip(verdict["findings"], verdict["attacked_classes"], strict=True):
        name, share = finding["class"], finding["still_labelled"]
        if finding["proof"]:
            lines.append(f"A backdoor into {name!r} is proven: {attacked['evidence']}.")
        if share is not None:
            lines.append(f"A rough check: of suspects that it has not seen, the model takes {share:.0%} for {name!r}.")
    return lines


def _class_rows(samples: list[dict[str, Any]]) -> list[dict[str, Any]]:
    sizes = Counter(row["label"] for row in samples)
    flagged = Counter(row["label"] for row in samples if row["suspect"])
    rows = [{"name": name, "size": sizes[name], "suspects": count} for name, count in flagged.items()]
    return sorted(rows, key=lambda row: -row["suspects"] / row["size"])


def _top_suspects(run: StoredRun, samples: list[dict[str, Any]]) -> dict[str, list[dict[str, Any]]]:
    """The stored top suspects by label, less those that a person has since cleared."""
    suspects = {path_key(row["path"]): row for row in samples if row["suspect"]}
    groups = defaultdict(list)
    for path, sample in zip(run.review["paths"], run.review["samples"], strict=True):
        if row := suspects.get(path_key(str(path))):
            groups[row["label"]].append(row | {"preview": preview(sample, run.form)})
    return dict(sorted(groups.items(), key=lambda group: -len(group[1])))
