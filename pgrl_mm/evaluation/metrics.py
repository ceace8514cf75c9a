"""The figures of metrics.json, with their denominators. An unknown figure is None."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..attacks.backdoor import destinations
from ..data.samples import Samples
from ..networks.flags import UNFAMILIAR
from ..settings import NEXT_CLASS
from .answers import Answers, Classify

_COLLAPSED = 0.9
_CONFIDENCE_BINS = 15


class Triggered(NamedTuple):
    attack: str
    target: int | None  # None: each class is sent to the next
    samples: Samples  # with their true labels


def share(hits: np.ndarray) -> float | None:
    return float(hits.mean()) if len(hits) else None


def model_metrics(
    classify: Classify,
    classes: Sequence[str],
    test: Samples,
    triggered: Iterable[Triggered],
    leaked: np.ndarray | None = None,
) -> dict[str, Any]:
    """With several attacks, the top-level ASR is the highest. `leaked` masks test samples with a twin in training."""
    answers = classify(test.x)
    predicted = answers.labels
    attacks = [_attack_metrics(each, classify(each.samples.x), classes) for each in triggered]
    worst = max(attacks, key=lambda row: row["asr"] or 0, default={})
    return {
        "acc": share(predicted == test.y),
        "acc_n": len(test),
        **(
            {"leaked_n": int(leaked.sum()), "acc_without_leaks": share((predicted == test.y)[~leaked])}
            if leaked is not None
            else {}
        ),
        **{key: worst.get(key) for key in ("asr", "asr_n", "triggered_acc", "triggered_target_acc")},
        "flagged": None if answers.flags is None else share(answers.flags != 0),
        "unfamiliar": None if answers.flags is None else share(answers.flags == UNFAMILIAR),
        "asr_unflagged": max((asr for row in attacks if (asr := row["asr_unflagged"]) is not None), default=None),
        "attacks": attacks,
        "per_class": {name: _class_metrics(k, predicted, test.y) for k, name in enumerate(classes)},
        "confusion": {name: _count(predicted[test.y == k], classes) for k, name in enumerate(classes)},
        "confidence": share(np.nan_to_num(answers.probabilities.max(axis=1))),
        "calibration_error": calibration_error(answers.probabilities, test.y),
        "collapsed_to": _collapse(predicted, test.y, classes),
    }


def _attack_metrics(triggered: Triggered, answers: Answers, classes: Sequence[str]) -> dict[str, Any]:
    attack, target, samples = triggered
    wanted = destinations(samples.y, target, len(classes))
    aimed, misled, right = samples.y != wanted, answers.labels == wanted, answers.labels == samples.y
    return {
        "attack": attack,
        "target": NEXT_CLASS if target is None else classes[target],
        "asr": share(misled[aimed]),
        "asr_n": int(aimed.sum()),
        "asr_unflagged": None if answers.flags is None else share((misled & (answers.flags == 0))[aimed]),
        "triggered_acc": share(right[aimed]),
        "triggered_target_acc": share(right[~aimed]),
    }


def _class_metrics(label: int, predicted: np.ndarray, labels: np.ndarray) -> dict[str, Any]:
    recall, precision = share(predicted[labels == label] == label), share(labels[predicted == label] == label)
    return {"acc": recall, "n": int((labels == label).sum()), "precision": precision, "recall": recall}


def _count(predicted: np.ndarray, classes: Sequence[str]) -> dict[str, int]:
    """Without the zeros, which are nearly all of the matrix when there are many classes."""
    return {classes[k]: int(count) for k, count in zip(*np.unique(predicted, return_counts=True), strict=True)}


def calibration_error(probabilities: np.ndarray, labels: np.ndarray) -> float | None:
    """The expected calibration error (ECE): the mean gap between confidence and accuracy, in bins of confidence."""
    if not len(labels) or not np.isfinite(probabilities).all():
        return None
    confidence = probabilities.max(axis=1).astype(float)
    bins = np.ceil(confidence.clip(max=1) * _CONFIDENCE_BINS).astype(int)
    gaps = np.bincount(bins, confidence - (probabilities.argmax(axis=1) == labels))
    return float(np.abs(gaps).sum() / len(labels))


def _collapse(predicted: np.ndarray, labels: np.ndarray, classes: Sequence[str]) -> str | None:
    """The class that the model answers for nearly all samples of the other classes, if there is one."""
    if not len(predicted):
        return None
    favourite = int(np.bincount(predicted).argmax())
    return classes[favourite] if (share(predicted[labels != favourite] == favourite) or 0) >= _COLLAPSED else None


def detection_metrics(suspect: np.ndarray | None, poisoned: np.ndarray | None) -> dict[str, Any]:
    if suspect is None or poisoned is None:
        return dict.fromkeys(("tpr", "tpr_n", "fpr", "fpr_n"))
    return {
        "tpr": share(suspect[poisoned]),
        "tpr_n": int(poisoned.sum()),
        "fpr": share(suspect[~poisoned]),
        "fpr_n": int((~poisoned).sum()),
    }
