import numpy as np

from pgrl_mm.data.samples import Samples
from pgrl_mm.evaluation.metrics import Triggered, detection_metrics, model_metrics
from pgrl_mm.reporting.summary import describe_model


def answered(labels, answers):
    """Samples that hold the answer which the stand-in model gives for them."""
    return Samples(np.array(answers), np.array(labels), [])


def test_asr_leaves_the_target_class_out_of_its_denominator():
    triggered = [Triggered("t", 2, answered([0, 0, 1, 1, 2], [2, 2, 2, 1, 2]))]
    metrics = model_metrics(lambda x: x, "abc", answered([0, 0, 1, 2], [0, 1, 1, 2]), triggered)
    assert [metrics[key] for key in ("acc", "acc_n", "asr", "asr_n", "triggered_acc")] == [
        0.75,
        4,
        0.75,
        4,
        0.25,
    ]
    assert metrics["per_class"]["a"] == {"acc": 0.5, "n": 2}
    assert metrics["collapsed_to"] is None


def test_a_collapsed_model_gets_a_warning():
    metrics = model_metrics(lambda x: x, "abc", answered([0, 1, 2], [1, 1, 1]), [])
    assert metrics["asr"] is None
    assert "collapsed. It answers 'b'" in describe_model(metrics)[-1]


def test_detection_rates():
    suspect, poisoned = np.array([1, 0, 1, 0, 0, 0], bool), np.arange(6) < 2
    assert detection_metrics(suspect, poisoned) == {"tpr": 0.5, "tpr_n": 2, "fpr": 0.25, "fpr_n": 4}
    assert detection_metrics(suspect, np.zeros(6, bool))["tpr"] is None
    assert detection_metrics(suspect, None)["fpr"] is None
