"""Run folders written by released versions must keep opening. Never regenerate these fixtures."""

import json
import shutil

import numpy as np
import pytest

import pgrl_mm
from pgrl_mm.runs.folder import FORMAT_VERSION
from tests.helpers import ROOT

FIXTURES = ROOT / "tests" / "fixtures"


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_a_stored_run_opens_whole(version, modality):
    stored = FIXTURES / f"format-{version}"
    run = pgrl_mm.load(shutil.copytree(stored / modality, "run"))
    expected = json.loads((stored / f"{modality}-predictions.json").read_text())
    rows = run.predict(stored / f"{modality}-test.npz")
    assert [row["label"] for row in rows] == [row["label"] for row in expected]
    np.testing.assert_allclose([row["confidence"] for row in rows], [row["confidence"] for row in expected], atol=1e-3)
    again = run.evaluate(stored / f"{modality}-test.npz")
    assert again["acc"] == run.metrics["acc"]
    assert again["attacks"][0].items() >= run.metrics["attacks"][0].items()
    assert len(run.suspects) == 60
    assert "Accuracy" in run.summary()
    assert "Top suspects" in run.report().read_text()
    assert run.export("model.keras").exists()
