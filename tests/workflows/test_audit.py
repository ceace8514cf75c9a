import runpy
import sys

import numpy as np
import pytest
import torch

import pgrl_mm
from tests.defenses.plus.synthetic import LABELS, marked, noise, relabelled
from tests.helpers import ROOT

NAMES = np.array(["<b>ant", "{0}", "cat", "dog", "eel"])


def test_tensors_and_names_give_groups_scores_and_wrong_labels():
    content = relabelled(60)
    content[700] = 3
    result = pgrl_mm.audit(
        torch.from_numpy(marked(np.arange(60), content=content)).half().requires_grad_(), list(NAMES[LABELS])
    )
    first = result.groups[0]
    assert (first.label, first.status, first.members) == ("<b>ant", "false labels", list(range(60)))
    assert result.scores[:60].min() > 1 > result.scores[60:].max()
    assert result.wrong_labels[0] == 700 and result.likely_labels[700] == "dog"
    assert "1 group looks planted" in repr(result) and "<b>" not in result._repr_html_()


@pytest.mark.parametrize("trusted", [np.arange(10), np.arange(3000) < 10])
def test_trusted_samples_excuse_their_group(trusted):
    features = marked(np.arange(60), 25)
    assert pgrl_mm.audit(features, LABELS).groups[0].status == "suspected"
    assert {group.status for group in pgrl_mm.audit(features, LABELS, trusted=trusted).groups} == {"unlikely"}


@pytest.mark.parametrize("features", [noise(4, 1), np.zeros((40, 8)), 1e30 * noise(40, 3).astype(float), noise(40, 1)])
def test_features_with_nothing_to_find_accuse_nobody(features):
    result = pgrl_mm.audit(features, np.arange(len(features)) % 2)
    assert "no group looks planted" in repr(result) and np.isfinite(result.scores).all()


@pytest.mark.parametrize(
    ("features", "labels", "trusted", "cause"),
    [
        (noise(6, 4, 4), [0, 1] * 3, None, "use pgrl_mm.train"),
        (noise(6, 4), [0, 1], None, "one class for each of the 6"),
        (noise(6, 4), [0] * 6, None, "at least two classes"),
        (noise(6, 4), [0, None] * 3, None, "none missing"),
        (noise(6, 4) * [[1], [np.nan], [1], [1], [1], [1]], [0, 1] * 3, None, "row 1 is not"),
        (noise(6, 4), [0, 1] * 3, [6], "row numbers from 0 to 5"),
    ],
)
def test_bad_input_names_its_cause(features, labels, trusted, cause):
    with pytest.raises(pgrl_mm.PgrlError, match=cause):
        pgrl_mm.audit(features, labels, trusted=trusted)


def test_the_example_finds_its_poison(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["audit_embeddings"])
    runpy.run_path(str(ROOT / "examples/audit_embeddings.py"), run_name="__main__")
    assert "false labels: 30 samples labelled 0." in capsys.readouterr().out
