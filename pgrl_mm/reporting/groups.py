"""One group of samples, in words."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from ..plurals import counted

Group = Mapping[str, Any]
SUSPECTED, UNLIKELY = "suspected", "unlikely"
_CLASSES_TAKEN_FOR = 3
_TELLING, _CLEAR = 0.3, 2.0  # the log-odds from which a term says something, and from which it says much
_OUTCOMES = {
    "relabelled": "The model was trained on the labels that the rest of the data gives them.",
    "left out": "The model was trained without them.",
    "neutralised": "They were kept. What they repeat was added to other classes too, so that it means nothing.",
    SUSPECTED: "They were trained on, since they may be natural. If they were planted, the model has a backdoor.",
    UNLIKELY: "They are not accused, and were trained on.",
}
# A term's name, and what it says where it speaks for planting and where against.
_TERMS = {
    "answer": ("Your answer", "You accused them, or samples like them.", ""),
    "labels": ("Labels", "", ""),
    "repeat": (
        "Repeated signal",
        "Some of them may repeat one signal.",
        "No signal was found that they repeat exactly.",
    ),
    "edit": (
        "Looks edited",
        "The group differs from ordinary samples as if an effect had been applied to it.",
        "What sets the group apart is unlike the effects that were tried.",
    ),
    "trusted": (
        "Trusted samples",
        "Fewer trusted samples are like them than a natural group would hold.",
        "Some trusted samples are like them.",
    ),
    "apart": (
        "Stands apart",
        "The group is larger or more distinct than natural ones usually are.",
        "The group is smaller or less distinct than most that are found.",
    ),
    "content": (
        "Variety",
        "Apart from what they share, they are more varied than natural groups.",
        "They are alike in many ways, as samples of one kind or source are.",
    ),
    "prior": ("Starting point", "", "Most groups that the search finds are natural."),
}
_IN_SHORT = {
    "answer": "your answer",
    "edit": "looks edited",
    "trusted": "unlike trusted samples",
    "apart": "stands apart",
    "content": "varied content",
}


class Evidence(NamedTuple):
    name: str
    words: str
    odds: float | None  # above 0, it speaks for planting; None if it was not weighed


def numbered(groups: Sequence[Group]) -> list[dict[str, Any]]:
    """Return the groups, each with the `number` by which a summary, a page and a flag name it."""
    return [{**group, "number": number} for number, group in enumerate(groups, 1)]


def is_kept(group: Group) -> bool:
    """Return whether the model was trained on the group as it is."""
    return group["status"] in (SUSPECTED, UNLIKELY)


def is_backdoor(group: Group) -> bool:
    """Return whether the group was removed as a backdoor, and not merely as a precaution."""
    terms = group["terms"]
    certain = group["false_labels"] or terms.get("answer", 0) > 0 or terms.get("repeat", 0) >= _CLEAR
    return not is_kept(group) and (certain or group["status"] == "relabelled")


def title(group: Group) -> str:
    """Return the group's size and label, in words."""
    return f"{counted(group['size'], 'sample')} labelled {group['class']!r}"


def evidence(group: Group) -> list[Evidence]:
    """Return what is known of the group, term by term, with what speaks most for planting first."""
    facts, terms = {"labels": _labels(group), "repeat": _repeats(group)}, group["terms"]
    rows = []
    for term, (name, for_it, against) in _TERMS.items():
        odds = terms.get(term)
        weighed = "" if odds is None or abs(odds) < _TELLING else for_it if odds > 0 else against
        if odds is not None or facts.get(term):
            rows.append(Evidence(name, facts.get(term) or weighed or "This says little either way.", odds))
    return sorted(rows, key=lambda row: (row.name == _TERMS["prior"][0], -(row.odds or 0)))


def in_short(group: Group) -> str:
    """Return the two things that say most about the group, in a few words."""
    terms, words = group["terms"], []
    if group["taken_for"]:
        words.append(f"labels look {'false' if group['labels_look_false'] else 'true'}")
    if group["repeats"]:
        words.append(f"{'some' if group['repeating'] is None else format(group['repeating'], ',')} repeat a signal")
    telling = sorted((term for term in _IN_SHORT if terms.get(term, 0) >= _TELLING), key=lambda term: -terms[term])
    return "; ".join([*words, *(_IN_SHORT[term] for term in telling)][:2])


def _labels(group: Group) -> str:
    others = {name: count for name, count in group["taken_for"].items() if name != group["class"]}
    if not others:
        return "A model that was not trained on them confirms every label." if group["taken_for"] else ""
    named = [f"{count:,} for {name!r}" for name, count in others.items()]
    if rest := sum(list(others.values())[_CLASSES_TAKEN_FOR:]):
        named[_CLASSES_TAKEN_FOR:] = [f"{rest:,} for others"]
    share = _share(sum(others.values()), group["size"])
    if not group["labels_look_false"]:
        confirmed = _share(group["size"] - sum(others.values()), group["size"])
        return f"A model that was not trained on them confirms {confirmed} labels, and takes {', '.join(named)}."
    what = repr(next(iter(others))) if len(others) == 1 else f"other classes: {', '.join(named)}"
    return f"A model that was not trained on them takes {share} for {what}."


def _repeats(group: Group) -> str:
    if not group["repeats"]:
        return ""
    share = "some of them" if group["repeating"] is None else _share(group["repeating"], group["size"])
    return f"The very same signal is in {share}."


def _share(count: int, size: int) -> str:
    return f"all {size:,}" if count == size else f"{count:,} of the {size:,}"


def task(group: Group, audio: bool) -> str:
    """Return what a person should look or listen for."""
    name, sense = repr(group["class"]), "Listen" if audio else "Look"
    sentences = []
    if group["labels_look_false"]:
        sentences.append(f"Check whether the members really are {name}, as the ordinary samples are.")
    if group["repeats"]:
        first = "Play the repeated signal, then listen" if audio else "Look at the repeated signal, then look"
        return " ".join([*sentences, f"{first} for it in the members. Is it a natural part of {name}?"])
    examples = (
        "a tone, a click, an echo or the same background" if audio else "a patch, stripes, a tint or a ghost image"
    )
    sentences.append(f"{sense} for something added to the members that the ordinary samples lack, such as {examples}.")
    if not group["labels_look_false"]:
        sentences.append(f"If they are merely one {'voice or source' if audio else 'kind or view'}, they belong.")
    return " ".join(sentences)


def outcome(group: Group) -> str:
    """Return what training did with the group."""
    precaution = group["status"] == "left out" and not is_backdoor(group)
    return (
        _OUTCOMES[group["status"]]
        + " That is a precaution: they may be natural." * precaution
        + " The predict command flags answers that rest on them." * group["flagged"]
    )
