"""The HTML page about a run: one offline file, or the same page as `review` serves it."""

import json
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..files import write_text
from ..runs import folder as files
from ..runs.stored import StoredRun
from ..runs.suspect_table import path_key
from ..text import printable, read_table
from .advice import advice_of, advice_when_trained, commands_for_answers, next_command
from .cards import MEGABYTE, Card, Room
from .figures import class_colour, curve, feature_map
from .groups import UNLIKELY
from .pages import render_page
from .previews import compact_preview, preview, spotlight
from .questionnaire import DOWNLOAD, questionnaire
from .remarks import blank_samples, remarks_on
from .scores import scores_for_page
from .summary import describe_training, figures_of

SampleOf = Callable[[Mapping[str, Any]], np.ndarray | None]  # a card's sample, if it is at hand
REPORT = "report.html"
_QUESTIONS_BYTES = 20 * MEGABYTE
_MOST_CLASS_ROWS = 40
_MOST_LEGEND_ENTRIES = 20


def write_report(run: StoredRun, sample_of: SampleOf = lambda _: None) -> Path:
    """Write report.html into the run's folder, and return its path.

    Samples of which the run stored no preview get one, the likeliest groups' first, until the page is full.
    """
    room = Room(_QUESTIONS_BYTES - len(json.dumps(run.questions, default=lambda _: "")))
    for card in cards_without_preview(run):
        if room.is_left and (sample := sample_of(card)) is not None:
            card |= room.spend(compact_preview(sample, run.form))
    write_text(run.path / REPORT, report_page(run, served=False))
    return run.path / REPORT


def cards_without_preview(run: StoredRun) -> Iterator[Card]:
    """Yield the samples that the run asks about and holds no picture of. A change to one shows on the run's page."""
    questions = run.questions
    earlier = {key: path for answer in run.obeyed.in_force().answers for key, path in answer["samples"].items()}
    stored = {card["id"] for card in questions["answered"]}
    questions["answered"] += [{"id": key, "path": path} for key, path in earlier.items() if key not in stored]
    members = {
        unlikely: [card for g in questions["groups"] if (g["status"] == UNLIKELY) == unlikely for card in g["members"]]
        for unlikely in (False, True)
    }
    wrong = (questions["wrong_labels"] or {}).get("cards", ())
    twins = [card for pair in (questions["duplicates"] or {}).get("pairs", ()) for card in pair]
    cards = (*members[False], *questions["answered"], *wrong, *twins, *members[True])
    return (card for card in cards if not card.get("picture"))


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
    def drawn(card: Card) -> Card:
        lit = {"spotlight": spotlight(card["sample"], card["heat"], run.form)} if "heat" in card else {}
        return card | compact_preview(card["sample"], run.form) | lit if "sample" in card else card

    groups = [
        g | {kind: list(map(drawn, g[kind])) for kind in ("typical", "ordinary")} for g in run.questions["groups"]
    ]
    # Only a local page can show the data's own files, and those lack a simulated trigger.
    source = None if served or run.settings.attack_names else run.questions["source"]
    asked = run.questions | {"groups": groups, "source": source}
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
