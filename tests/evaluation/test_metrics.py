import numpy as np
import pytest

from pgrl_mm.data.samples import Samples
from pgrl_mm.evaluation.answers import Answers
from pgrl_mm.evaluation.metrics import Triggered, calibration_error, detection_metrics, model_metrics
from pgrl_mm.reporting.summary import describe_evaluation


def answered(labels, answers):
    """Samples that hold the answer which the stand-in model gives for them."""
    return Samples(np.array(answers), np.array(labels), [])


def echo(x):
    return Answers(np.eye(3)[x])


def test_asr_leaves_the_target_class_out_of_its_denominator():
    triggered = [Triggered("t", 2, answered([0, 0, 1, 1, 2], [2, 2, 2, 1, 2]))]
    metrics = model_metrics(echo, "abc", answered([0, 0, 1, 2], [0, 1, 1, 2]), triggered)
    assert [metrics[key] for key in ("acc", "acc_n", "asr", "asr_n", "triggered_acc")] == [
        0.75,
        4,
        0.75,
        4,
        0.25,
    ]
    assert metrics["per_class"]["a"] == {"acc": 0.5, "n": 2, "precision": 1, "recall": 0.5}
    assert metrics["per_class"]["b"] == {"acc": 1, "n": 1, "precision": 0.5, "recall": 1}
    assert metrics["confusion"] == {"a": {"a": 1, "b": 1}, "b": {"b": 1}, "c": {"c": 1}}
    assert [metrics[key] for key in ("collapsed_to", "flagged", "asr_unflagged")] == [None] * 3


def test_the_unflagged_asr_is_that_of_the_attack_which_passes_most():
    def flag_class_2(x):
        return echo(x)._replace(flags=4 * (x == 2))

    caught, missed = Triggered("caught", 2, answered([0, 1], [2, 2])), Triggered("missed", 1, answered([0, 2], [1, 2]))
    metrics = model_metrics(flag_class_2, "abc", answered([0, 0, 1, 2], [0, 0, 1, 2]), [caught, missed])
    assert [(row["asr"], row["asr_unflagged"]) for row in metrics["attacks"]] == [(1, 0), (0.5, 0.5)]
    assert (metrics["flagged"], metrics["asr"], metrics["asr_unflagged"]) == (0.25, 1, 0.5)


def test_too_much_and_too_little_confidence_do_not_cancel():
    probabilities = np.array([[0.9, 0.1]] * 2 + [[0.6, 0.4]] * 2)
    assert calibration_error(probabilities, np.array([0, 1, 0, 0])) == pytest.approx(0.4)
    assert calibration_error(np.array([[0.75, 0.25]] * 4), np.array([0, 0, 0, 1])) == 0
    assert calibration_error(probabilities[:0], np.zeros(0, int)) is None


def test_a_collapsed_model_gets_a_warning():
    metrics = model_metrics(echo, "abc", answered([0, 1, 2], [1, 1, 1]), [])
    assert metrics["asr"] is None
    assert "answers 'b' for nearly everything" in describe_evaluation(metrics)


def test_detection_rates():
    suspect, poisoned = np.array([1, 0, 1, 0, 0, 0], bool), np.arange(6) < 2
    assert detection_metrics(suspect, poisoned) == {"tpr": 0.5, "tpr_n": 2, "fpr": 0.25, "fpr_n": 4}
    assert detection_metrics(suspect, np.zeros(6, bool))["tpr"] is None
    assert detection_metrics(suspect, None)["fpr"] is None
