from pathlib import Path

import numpy as np

from pgrl_mm.data.samples import Samples
from pgrl_mm.evaluation.answers import Answers
from pgrl_mm.evaluation.metrics import Triggered, model_metrics
from pgrl_mm.reporting import scores
from pgrl_mm.reporting.pages import write_page
from pgrl_mm.reporting.summary import describe_evaluation
from pgrl_mm.runs.stored import StoredRun
from tests.helpers import ROOT


def measured(classes, labels, answers, flagged_class=None):
    def classify(x):
        probabilities = 0.2 / len(classes) + 0.8 * np.eye(len(classes))[x]
        return Answers(probabilities, None if flagged_class is None else 1 * (x == flagged_class))

    test = Samples(np.array(answers), np.array(labels), [])
    return model_metrics(classify, classes, test, [Triggered("tone", 0, test)])


def words(figure):
    return f"{figure.title}: {figure.share:.1%} {figure.of}."


def page(metrics):
    write_page("scores.html", Path("page.html"), scores=scores.scores_for_page(metrics))
    return Path("page.html").read_text("utf-8")


def test_a_class_that_is_mostly_wrong_is_named_beside_a_good_accuracy():
    metrics = measured(["a", "b", "<rare>"], [0] * 50 + [1] * 50 + [2] * 5, [0] * 50 + [1] * 54 + [0])
    assert round(metrics["acc"], 3) == 0.952
    assert scores.describe_weak_classes(metrics) == [
        "Warning: 1 class is mostly wrong: '<rare>' (0 of 5 right, most often taken for 'b')."
    ]
    table = [line.split() for line in describe_evaluation(metrics).splitlines()]
    assert ["b", "92.6%", "100.0%", "50"] in table and ["<rare>", "-", "0.0%", "5"] in table
    assert table[-1] == ["3", "<rare>", "1", "4", "0"]
    assert "Confusion matrix" in (text := page(metrics)) and "<rare>" not in text and "&lt;rare&gt;" in text
    assert scores.describe_weak_classes(measured("ab", [0, 0, 1], [0, 1, 1])) == []


def test_many_classes_get_their_commonest_mistakes_in_place_of_the_matrix():
    labels = np.repeat(np.arange(50), 3)
    metrics = measured([f"c{k}" for k in range(50)], labels, np.where(labels < 5, 49, labels))
    assert scores.describe_weak_classes(metrics)[0].endswith(" and 2 more.")
    assert describe_evaluation(metrics).splitlines()[-1].split() == ["c4", "c49", "3"]
    assert "commonest mistakes" in (text := page(metrics)) and "the other 10" in text


def test_flags_and_calibration_are_described_where_they_were_measured():
    metrics = measured("ab", [0, 1, 1, 1], [0, 0, 1, 1], flagged_class=1)
    assert list(map(words, scores.figures(metrics))) == [
        "Accuracy (ACC): 75.0% of 4 test samples.",
        "Attack success (ASR): 33.3% of 3 inputs with the tone trigger went to 'a'.",
        "Accuracy with the trigger: 66.7% of them got their true class.",
        "Flagged by predict: 50.0% of ordinary test inputs.",
    ]
    assert "ASR without a flag: 0.0%" in words(scores.figures(measured("ab", [0, 1], [0, 0], flagged_class=0))[3])
    assert "0.150. The mean confidence is 90.0%, at an accuracy of 75.0%" in scores.describe_details(metrics)[-1]
    assert "Flagged" not in describe_evaluation(measured("ab", [0, 1], [0, 1]))
    assert "Calibration" not in page(StoredRun(ROOT / "tests/fixtures/format-3/image").metrics)
