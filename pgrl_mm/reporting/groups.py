"""One group of samples: its record in metrics.json, and its own words."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..plurals import counted

if TYPE_CHECKING:
    from ..defenses.base import Exhibit

Group = Mapping[str, Any]
SUSPECTED, UNLIKELY = "suspected", "unlikely"
_CLASSES_TAKEN_FOR = 3
_LARGEST_ODDS = 99  # JSON has no infinity
_OUTCOMES = {
    "relabelled": "The model was trained on the labels that the rest of the data gives them.",
    "left out": "They look planted, and the model was trained without them.",
    "neutralised": "They were kept. What they repeat was added to other classes too, so that it means nothing.",
    SUSPECTED: "They look planted, but may be innocent, and were kept. If they are poison, the model has a backdoor.",
    UNLIKELY: "They are not accused, and were trained on.",
}


def group_record(group: "Exhibit", classes: Sequence[str]) -> dict[str, Any]:
    return {
        "class": classes[group.label],
        "status": group.status,
        "size": len(group.members),
        "odds": round(float(np.clip(np.nan_to_num(group.odds), -_LARGEST_ODDS, _LARGEST_ODDS)), 2),
        "removed": bool(group.removed),
        "false_labels": bool(group.false_labels),
        "labels_look_false": bool(group.labels_look_false or group.false_labels),
        "repeats": group.signal is not None,
        "flagged": bool(group.flagged),
        "price": round(float(group.price), 5),
        "taken_for": dict(Counter(classes[label] for label in group.taken_for).most_common()),
        "reason": group.reason,
    }


def as_of_today(group: Group, number: int) -> dict[str, Any]:
    """A stored record, with its number and with what earlier releases did not write."""
    if "status" in group:
        return {**group, "number": number}
    confirmed = group["taken_for"].get(group["class"], 0)
    return {
        **group,
        "number": number,
        "status": "left out" if group["removed"] else SUSPECTED,
        "labels_look_false": group["false_labels"] or 2 * confirmed < group["size"],
        "repeats": False,
        "flagged": False,
        "reason": "",
    }


def ranked_groups(verdict: Mapping[str, Any]) -> list[dict[str, Any]]:
    """The likeliest first. Earlier releases stored only the accused ones, by class, and the earliest stored none."""
    by_class = [
        group | {"class": row["class"]} for row in verdict.get("findings", ()) for group in row.get("groups", ())
    ]
    return [as_of_today(group, number) for number, group in enumerate(verdict.get("groups", by_class), 1)]


def title(group: Group) -> str:
    return f"{counted(group['size'], 'sample')} labelled {group['class']!r}"


def traits(group: Group) -> str:
    """What is known of the members, in one sentence."""
    labels = "are false" if group["false_labels"] else "look false" if group["labels_look_false"] else "look true"
    if group["status"] == UNLIKELY and group["labels_look_false"]:
        labels += ", as those of hard samples often do"
    return (
        f"They repeat one signal exactly, and their labels {labels}." if group["repeats"] else f"Their labels {labels}."
    )


def second_opinion(group: Group) -> str:
    taken = [f"{count:,} for {name!r}" for name, count in group["taken_for"].items()]
    if rest := sum(list(group["taken_for"].values())[_CLASSES_TAKEN_FOR:]):
        taken[_CLASSES_TAKEN_FOR:] = [f"{rest:,} for other classes"]
    return f"A model that was not trained on them takes {', '.join(taken)}." if taken else ""


def task(group: Group, audio: bool) -> str:
    """What a person should look or listen for."""
    name, sense = repr(group["class"]), "Listen" if audio else "Look"
    sentences = []
    if group["repeats"]:
        first = "Play the repeated signal, then listen" if audio else "Look at the repeated signal, then look"
        sentences.append(f"{first} for it in the members. Is it a natural part of {name}?")
    if group["labels_look_false"]:
        sentences.append(f"Check whether the members really are {name}, as the ordinary samples are.")
    if not group["repeats"]:
        examples = (
            "a tone, a click, an echo or the same background" if audio else "a patch, stripes, a tint or a ghost image"
        )
        sentences.append(
            f"{sense} for something added to every member that the ordinary samples lack, such as {examples}."
        )
        if not group["labels_look_false"]:
            sentences.append(f"If they are merely one {'voice or source' if audio else 'kind or view'}, they belong.")
    return " ".join(sentences)


def outcome(group: Group) -> str:
    return _OUTCOMES[group["status"]] + " The predict command flags answers that rest on them." * group["flagged"]


def line(group: Group) -> str:
    """The group in one line of a summary. Only an accused one gets its outcome."""
    opening = f"Group {group['number']}, {group['status']}: {title(group)}. {traits(group)}"
    return opening if group["status"] == UNLIKELY else f"{opening} {outcome(group)}"
