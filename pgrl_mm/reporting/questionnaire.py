"""What a page asks a person: the values that groups.html, answers.html and their scripts take."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ..data.decisions import FALSE_LABELS, FORMAT, KEEP, PLANTED, RELABEL, REMOVE, Decisions
from ..plurals import counted
from . import groups as words

DOWNLOAD = Path("decisions-0.json")  # in a page's commands, the script puts the download's own name in its place
_OPEN_RANKS = 3
_SAID = {
    KEEP: "keep",
    REMOVE: "remove",
    FALSE_LABELS: "the label is wrong",
    PLANTED: "something is planted",
    RELABEL: "change the label to {label!r}",
}


def questionnaire(
    stored: Mapping[str, Any], classes: Sequence[str], audio: bool, obeyed: Decisions, saved: Decisions
) -> dict[str, Any]:
    """Return the values for a page. `stored` is laid out like review.json.

    `obeyed` are the answers that training had, and `saved` are those with any that were given since.
    """
    groups = [_card(group, audio) for group in words.numbered(stored["groups"])]
    earlier = obeyed.in_force().answers
    wrong_labels, duplicates = stored["wrong_labels"] or {}, stored["duplicates"] or {}
    # An answer names a sample under the class that the data gives it, not the one that an earlier answer did.
    moved = {(key, row["label"]): row["class"] for row in earlier if row["answer"] == RELABEL for key in row["samples"]}
    pairs = [
        [card | {"label": moved.get((card.get("id"), card["label"]), card["label"])} for card in pair]
        for pair in duplicates.get("pairs", ())
    ]
    # A browser shares its storage among local files, so answers are kept under what they are about.
    members = [[member["id"] for member in group["members"]] for group in groups]
    identity = json.dumps([classes, earlier, saved.answers, members])
    return {
        "groups": groups,
        "earlier": [_earlier(answer) for answer in earlier],
        "wrong_labels": _listing(wrong_labels, wrong_labels.get("cards", ())),
        "duplicates": _listing(duplicates, [pair[0] for pair in pairs]),
        "source": stored["source"],
        "asks": bool(any(members) or earlier or wrong_labels.get("count") or pairs),
        "data": {
            "key": f"pgrl-mm/{hashlib.sha256(identity.encode()).hexdigest()[:32]}/",
            "format": FORMAT,
            "download": str(DOWNLOAD),
            "audio": audio,
            "classes": list(classes),
            "groups": [
                {
                    "label": group["class"],
                    "status": group["status"],
                    "members": list(map(_unlabelled, group["members"])),
                }
                for group in groups
            ],
            "earlier": earlier,
            "saved": saved.answers,
            "answered": stored["answered"],
            "wrongLabels": wrong_labels.get("cards", []),
            "duplicates": pairs,
        },
    }


def _card(group: dict[str, Any], audio: bool) -> dict[str, Any]:
    accused = group["status"] != words.UNLIKELY
    return group | {
        "open": accused and group["number"] <= _OPEN_RANKS,
        "accused": accused,
        "tone": "removed" if words.is_backdoor(group) else group["status"] if words.is_kept(group) else "precaution",
        "title": words.title(group),
        "in_short": words.in_short(group),
        "evidence": words.evidence(group),
        "outcome": words.outcome(group),
        "task": words.task(group, audio),
    }


def _unlabelled(card: Mapping[str, Any]) -> dict[str, Any]:
    """The group has the label, and members can be tens of thousands."""
    return {name: value for name, value in card.items() if name != "label"}


def _earlier(answer: Mapping[str, Any]) -> str:
    said = _SAID[answer["answer"]].format(label=answer.get("label"))
    return f"{counted(len(answer['samples']), 'sample')} labelled {answer['class']!r}: {said}"


def _listing(stored: Mapping[str, Any], cards: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """A sample without an `id` cannot be answered for."""
    return {"count": stored.get("count", 0), "held": len(cards), "answerable": any("id" in card for card in cards)}
