"""What a trace found: a ranked table, a proposal, a page, and a few lines for the terminal."""

import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..data.dataset import Dataset
from ..data.decisions import FALSE_LABELS, PLANTED, Decisions
from ..data.listing import Entry
from ..data.samples import Samples
from ..files import write_json
from ..plurals import counted
from ..runs.stored import StoredRun
from ..text import printable, write_table
from .advice import commands_for_answers
from .cards import Cards, add_previews, cards_without_preview
from .pages import write_page
from .questionnaire import DOWNLOAD, questionnaire

if TYPE_CHECKING:
    from ..defenses.base import Exhibit
    from ..defenses.plus.tracing import Traced

TABLE, PROPOSAL, PAGE = "trace.csv", "decisions.json", "trace.html"
_NEAREST, _MOST_LINES = 12, 10
_OUTCOME = "Their removal is proposed. Nothing has been changed."


@dataclass
class Incident:
    dataset: Dataset
    entries: Sequence[Entry]  # of the training samples
    inputs: Samples  # under the answers that they got
    traced: "Traced"
    groups: Sequence["Exhibit"]
    earlier: Decisions | None
    run: StoredRun | None
    data: str | None

    @cached_property
    def rows(self) -> np.ndarray:
        """The training row of each sample that was traced."""
        return np.flatnonzero(self.dataset.judged)


def write_trace(incident: Incident, folder: Path, final: Path) -> str:
    """`folder` will be renamed to `final`. Returns the result in words."""
    dataset, cards = incident.dataset, Cards(incident.dataset, incident.entries)
    groups, audio = list(map(cards.group, incident.groups)), dataset.form.modality == "audio"
    write_table(folder / TABLE, ("path", "label", "group", "weight", "likely"), _ranking(incident))
    earlier = incident.earlier.answers if incident.earlier else []
    write_json(folder / PROPOSAL, Decisions([*earlier, *map(_proposal, groups)]).to_json())
    asked = {"groups": groups, "source": cards.source(), "wrong_labels": None, "duplicates": None, "answered": []}
    inputs, nearest = _inputs(incident, cards), [] if groups else _nearest(incident, cards)
    rows = {path: row for row, path in enumerate(dataset.train.paths)}
    add_previews(inputs, lambda card: card["sample"], dataset.form)
    add_previews(nearest + cards_without_preview(asked), lambda card: dataset.train.x[rows[card["path"]]], dataset.form)
    review = questionnaire(asked, dataset.classes, audio, Decisions(earlier), Decisions(earlier))
    for group in review["groups"]:
        group["outcome"] = _OUTCOME
    headline, commands = _headline(incident), _commands(incident, DOWNLOAD)
    next_command = _commands(incident, final.absolute() / PROPOSAL).get("train", "")
    values = {"inputs": inputs, "nearest": nearest, "review": review, "audio": audio, "commands": commands}
    write_page(PAGE, folder / PAGE, headline=headline, next_command=next_command, **values)

    lines = [headline, *(f"{card['path']}: {card['words']}" for card in inputs[:_MOST_LINES])]
    for group in review["groups"]:
        lines += [f"Group {group['number']}: {group['title']}; {group['in_short']}.", *group["origins"]]
    if wrong := [card for card in nearest if card["likely"] != card["label"]]:
        lines.append("Among the nearest training samples, these labels may be wrong:")
        lines += [
            f"  {card['path']} is labelled {card['label']!r}, and looks like {card['likely']!r}." for card in wrong
        ]
    lines.append(f"See {final / PAGE}. {TABLE} ranks the training samples, and nothing has been changed.")
    return printable("\n".join(lines + [f"To train without them: {next_command}"] * bool(groups and next_command)))


def _headline(incident: Incident) -> str:
    if not incident.groups:
        subject = (
            "This looks like an ordinary mistake" if len(incident.inputs) == 1 else "These look like ordinary mistakes"
        )
        return f"{subject}: no group that looks planted taught the answer, and no removal is proposed."
    size = sum(len(group.members) for group in incident.groups)
    return f"This looks like a backdoor: {counted(size, 'training sample')} that look planted taught the answer."


def _inputs(incident: Incident, cards: Cards) -> list[dict[str, Any]]:
    classes, found = incident.dataset.classes, []
    for row, (explained, without) in enumerate(zip(incident.traced.explained, incident.traced.without, strict=True)):
        card = cards.named(incident.inputs, row) | {"sample": incident.inputs.x[row]}
        if explained and incident.groups:
            rest = f"A model without those samples answers {classes[without]!r}."
        else:
            rest = "No group that looks planted explains that."
        found.append(card | {"words": f"It got the answer {card['label']!r}. {rest}"})
    return found


def _nearest(incident: Incident, cards: Cards) -> list[dict[str, Any]]:
    traced = incident.traced
    return [
        cards.training(incident.rows[i]) | {"likely": incident.dataset.classes[traced.likely[i]]}
        for i in np.argsort(-traced.nearness[: len(incident.rows)])[:_NEAREST]
    ]


def _ranking(incident: Incident) -> list[dict[str, Any]]:
    """The groups' members first. Without a group, the nearest samples of any class."""
    dataset, traced, numbers = incident.dataset, incident.traced, np.zeros(len(incident.rows), int)
    for number, group in enumerate(incident.groups, 1):
        numbers[group.members] = number
    weight = (traced.weight if incident.groups else traced.nearness)[: len(numbers)]
    return [
        {
            "path": dataset.train.paths[incident.rows[i]],
            "label": dataset.classes[dataset.train.y[incident.rows[i]]],
            "group": numbers[i] or "",
            "weight": round(float(weight[i]), 5),
            "likely": dataset.classes[traced.likely[i]],
        }
        for i in np.lexsort((-weight, numbers == 0))
    ]


def _proposal(group: dict[str, Any]) -> dict[str, Any]:
    samples = {member["id"]: member["path"] for member in group["members"] if member["id"]}
    return {
        "answer": FALSE_LABELS if group["labels_look_false"] else PLANTED,
        "class": group["class"],
        "samples": samples,
    }


def _commands(incident: Incident, answers: Path) -> dict[str, str]:
    if incident.run:
        return commands_for_answers(incident.run, answers)
    return {"train": shlex.join(["pgrl-mm", "train", "--data", str(incident.data), "--decisions", str(answers)])}
