"""What a page asks a person: the values that groups.html, answers.html and their scripts take."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from typing import Any

from ..data.decisions import FALSE_LABELS, FORMAT, KEEP, PLANTED, RELABEL, REMOVE, Decisions
from ..plurals import counted
from . import groups as words

_OPEN_RANKS = 3
_SAID = {
    KEEP: "keep",
    REMOVE: "remove",
    FALSE_LABELS: "the label is wrong",
    PLANTED: "something is planted",
    RELABEL: "change the label to {label!r}",
}


def questionnaire(
    stored: Mapping[str, Any], classes: Sequence[str], audio: bool, earlier: Decisions | None = None
) -> dict[str, Any]:
    """`stored` is laid out like review.json. It needs only `groups`, each as `Cards.group` makes it."""
    groups = [_card(words.as_of_today(group, number), audio) for number, group in enumerate(stored["groups"], 1)]
    answers = earlier.merged().answers if earlier else []
    wrong_labels, duplicates = stored.get("wrong_labels") or {}, stored.get("duplicates") or {}
    # An answer names a sample under the class that the data gives it, not the one that an earlier answer did.
    moved = {(key, row["label"]): row["class"] for row in answers if row["answer"] == RELABEL for key in row["samples"]}
    pairs = [
        [card | {"label": moved.get((card.get("id"), card["label"]), card["label"])} for card in pair]
        for pair in duplicates.get("pairs", ())
    ]
    # A browser shares its storage among local files, so answers are kept under what they are about.
    identity = json.dumps([classes, answers, [[member["id"] for member in group["members"]] for group in groups]])
    return {
        "groups": groups,
        "earlier": [_earlier(answer) for answer in answers],
        "wrong_labels": _listing(wrong_labels, wrong_labels.get("cards", ())),
        "duplicates": _listing(duplicates, [pair[0] for pair in pairs]),
        "source": stored.get("source"),
        "asks": bool(groups or answers or wrong_labels.get("count") or pairs),
        "data": {
            "key": f"pgrl-mm/{hashlib.sha256(identity.encode()).hexdigest()[:32]}/",
            "format": FORMAT,
            "audio": audio,
            "classes": list(classes),
            "groups": [[_without_label(card) for card in group["members"]] for group in groups],
            "groupLabels": [group["class"] for group in groups],
            "earlier": answers,
            "answered": stored.get("answered", []),
            "wrongLabels": wrong_labels.get("cards", []),
            "duplicates": pairs,
        },
    }


def _card(group: dict[str, Any], audio: bool) -> dict[str, Any]:
    accused = group["status"] != words.UNLIKELY
    return (
        {"origins": [], "signal": None, "typical": group["members"][:4], "ordinary": []}
        | group
        | {
            "open": group["number"] == 1 or (accused and group["number"] <= _OPEN_RANKS),
            "accused": accused,
            "title": words.title(group),
            "traits": words.traits(group),
            "second_opinion": words.second_opinion(group),
            "outcome": words.outcome(group),
            "task": words.task(group, audio),
        }
    )


def _without_label(card: Mapping[str, Any]) -> dict[str, Any]:
    """The group has it, and members can be tens of thousands."""
    return {name: value for name, value in card.items() if name != "label"}


def _earlier(answer: Mapping[str, Any]) -> str:
    said = _SAID[answer["answer"]].format(label=answer.get("label"))
    return f"{counted(len(answer['samples']), 'sample')} labelled {answer['class']!r}: {said}"


def _listing(stored: Mapping[str, Any], cards: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """Earlier releases stored no `id`, without which there is no answering."""
    return {"count": stored.get("count", 0), "held": len(cards), "answerable": any("id" in card for card in cards)}
