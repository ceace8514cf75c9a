"""Upgrading what a run of an earlier format stored, when it is read. No other module knows that they differ.

Nothing is written back, and the record keeps its `format_version`.
"""

from typing import Any

import numpy as np

from ..array_files import Arrays, under
from ..data.decisions import REMOVE, Decisions
from ..settings import DEFAULT_DEFENSE, Settings

FORMAT_VERSION = 5

_DEFENSE_SETTINGS = ("smallest_group", "least_odds", "unlearn", "search_inputs", "search_all_layers")
_SUCCESSORS = {"medium-cnn": "small-cnn"}
_UNKNOWN_FIGURES = dict.fromkeys(
    ("leaked_n", "acc_without_leaks", "acc_cross_validated", "triggered_target_acc", "flagged", "unfamiliar")
) | {"asr_unflagged": None, "confidence": None, "calibration_error": None, "calibrated": False, "blank_inputs": 0.0}

Json = dict[str, Any]


def upgrade_record(record: Json) -> Json:
    """Return run.json as it is written today. Settings that no longer exist are dropped."""
    record = dict.fromkeys(("asked", "held_out", "test_groups", "answers", "like")) | record
    if record["format_version"] == FORMAT_VERSION:
        return record
    # These two keep the data being read, and held out, as it was.
    settings = {"layout": "plain", "reader_version": 1} | record["settings"]
    settings["reader_version"] = settings["reader_version"] or 2
    if settings.get("defense") == DEFAULT_DEFENSE:
        stored = settings.get("defense_settings", {})
        settings["defense_settings"] = {name: value for name, value in stored.items() if name in _DEFENSE_SETTINGS}
    if successor := _SUCCESSORS.get(gone := settings.get("backbone", "")):
        settings["backbone"] = successor
        note = f"This model is a {gone}, which is no longer offered. Training like it again uses {successor}."
        record |= {"network": gone, "notes": [*record["notes"], note]}
    return record | {"settings": {name: value for name, value in settings.items() if name in Settings.model_fields}}


def upgrade_metrics(metrics: Json) -> Json:
    """Return metrics.json with every key of today. A figure that was not measured is None."""
    metrics = _filled(metrics, _UNKNOWN_FIGURES | {"confusion": {}})
    metrics["attacks"] = [_filled(row, {"asr_unflagged": None}) for row in metrics["attacks"]]
    metrics["per_class"] = {
        name: _filled(row, {"precision": None, "recall": row["acc"]}) for name, row in metrics["per_class"].items()
    }
    return metrics | {"verdict": metrics["verdict"] and _verdict(metrics["verdict"])}


def upgrade_questions(questions: Json, verdict: Json | None, review: Arrays, record: Json, used: Decisions) -> Json:
    """Return review.json as it is written today. Before format 3 there was none, and no group listed its members.

    Formats 2 and 3 kept a group's typical and ordinary samples in `review`. Their cards get the `sample` itself, and
    typical ones a `heat` map of where the trigger sits.
    """
    numbers = sorted({int(key.split("/")[1]) for key in review if key.startswith("exhibit/")})
    exhibits = [under(f"exhibit/{number}", review) for number in numbers]
    if "groups" in questions:
        groups = [(_group(group), exhibits[i : i + 1]) for i, group in enumerate(questions["groups"])]
    else:
        groups = [
            (group, [each for each in exhibits if record["classes"][each["label"]] == group["class"]])
            for group in (verdict["groups"] if verdict else ())
        ]
    removed = sum(len(answer["samples"]) for answer in used.merged().answers if answer["answer"] == REMOVE)
    lists: Json = {"source": None, "wrong_labels": None, "duplicates": None, "answered": [], "condemned": removed}
    questions = _filled(questions, lists)
    listed = {card["id"] for card in questions["answered"]}
    earlier = {key: path for answer in used.in_force().answers for key, path in answer["samples"].items()}
    return questions | {
        "answered": questions["answered"] + [{"id": key, "path": earlier[key]} for key in earlier if key not in listed],
        "groups": [
            _filled(group, {"origins": [], "signal": None, "members": []} | _compared(own, record["input"]))
            for group, own in groups
        ],
    }


def _filled(stored: Json, defaults: Json) -> Json:
    return stored | {name: value for name, value in defaults.items() if name not in stored}


def _verdict(verdict: Json) -> Json:
    """Format 1 had only `attacked_classes`, format 2 added `findings`, and format 3 their groups."""
    attacked = {row["class"]: row for row in verdict["attacked_classes"]}
    stored = verdict.get("findings", [{"class": name} for name in attacked])
    findings = [_finding(finding, attacked[finding["class"]]) for finding in stored]
    groups = verdict.get("groups", [group for finding in findings for group in finding["groups"]])
    defaults: Json = {"grade": "suspected" if attacked else "none found", "remains": False, "undecided": 0, "notes": []}
    return _filled(verdict, defaults) | {"findings": findings, "groups": list(map(_group, groups))}


def _finding(finding: Json, attacked: Json) -> Json:
    unmeasured: Json = {"proof": None, "still_labelled": None, "remains": False, "marked_trusted": []}
    whole = {"size": attacked["suspects"], "removed": True, "reason": attacked["evidence"]}
    finding = _filled(finding, unmeasured | {"grade": "suspected", "groups": [whole]})
    removed = [group["removed"] for group in finding["groups"]]
    if all("status" in group for group in finding["groups"]):
        still_works = finding["remains"] and any(removed)
    else:  # before format 4, `remains` was also set on a guess
        still_works = finding["remains"] and bool(finding["proof"]) and all(removed)
    groups = [_group(group | {"class": finding["class"]}) for group in finding["groups"]]
    return _filled(finding, {"still_works": still_works}) | {"groups": groups}


def _group(group: Json) -> Json:
    group = _filled(group, {"false_labels": False, "price": 0.0, "taken_for": {}, "terms": {}, "repeating": None})
    others = sum(count for name, count in group["taken_for"].items() if name != group["class"])
    return _filled(
        group,
        {
            "status": "left out" if group["removed"] else "suspected",
            "odds": None,
            "labels_look_false": group["false_labels"] or 2 * others > group["size"],
            "repeats": False,
            "flagged": False,
        },
    )


def _compared(exhibits: list[Arrays], form: Json) -> Json:
    cards: Json = {"typical": [], "ordinary": []}
    for each in exhibits:
        for path, sample, heat in zip(each["members_paths"], each["members"], each["heat"], strict=True):
            upright = _on_a_linear_axis(heat, form["sample_rate"]) if form["modality"] == "audio" else heat
            cards["typical"].append({"path": str(path), "sample": sample, "heat": upright})
        for path, sample in zip(each["ordinary_paths"], each["ordinary"], strict=True):
            cards["ordinary"].append({"path": str(path), "sample": sample})
    return cards


def _on_a_linear_axis(heat: np.ndarray, sample_rate: int) -> np.ndarray:
    """From (frames, mel bands) to a picture's rows, with the highest pitch on top."""
    mels = np.log1p(np.linspace(sample_rate / 2, 0, 128) / 700)
    bands = (mels / mels[0] * (heat.shape[1] + 1) - 1).round().clip(0, heat.shape[1] - 1).astype(int)
    return np.ascontiguousarray(heat[:, bands].T)
