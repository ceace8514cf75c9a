"""Run folders written by released versions must keep opening. Never regenerate these fixtures."""

import json
import shutil

import numpy as np
import pytest
from markupsafe import escape

import pgrl_mm
from pgrl_mm.backend import layers
from pgrl_mm.runs.migrations import FORMAT_VERSION
from tests.helpers import ROOT

FIXTURES = ROOT / "tests" / "fixtures"


@pytest.mark.parametrize("version", [*range(1, FORMAT_VERSION), "2-released"])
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
    assert "can be deployed" in run.summary() and "Accuracy" in run.summary()
    page = run.report().read_text("utf-8")
    assert "Top suspects" in page and 'id="group-1"' in page
    assert ("Where the trigger sits" in page) == (version not in (1, 4))
    assert all(escape(group["reason"]) in page for group in run.metrics["verdict"]["groups"])
    assert ("is proven" in page) == (run.metrics["verdict"]["grade"] == "proven")
    assert run.export("model.keras", force=True).exists()


def fixture_backbone(x):
    for filters in (12, 12, 16):
        x = layers.ReLU()(layers.BatchNormalization(momentum=0.8)(layers.Conv2D(filters, 3)(x)))
    return x


def test_an_unfinished_run_of_format_1_starts_again_and_ends_defended():
    stored = FIXTURES / "format-1" / "unfinished"
    data = np.load(stored / "data.npz")
    folder = shutil.copytree(stored / "after-a-check", "run")
    run = pgrl_mm.train((data["x"], data["y"]), backbone=fixture_backbone, out=folder, resume=True)
    assert [row["class"] for row in run.metrics["verdict"]["attacked_classes"]] == ["2"]
    assert run.metrics["asr"] < 0.1 < 0.9 < run.metrics["acc"]


def test_a_run_of_format_2_that_stopped_in_a_repair_keeps_its_network_and_ends_defended():
    data = np.load(FIXTURES / "format-1" / "unfinished" / "data.npz")
    folder = shutil.copytree(FIXTURES / "format-2-released" / "in-a-repair", "run")
    run = pgrl_mm.train((data["x"], data["y"]), out=folder, resume=True)
    assert json.loads((run.path / "run.json").read_text())["settings"]["backbone"] == "small-cnn"
    assert [row["class"] for row in run.metrics["verdict"]["attacked_classes"]] == ["2"]
    assert run.metrics["asr"] < 0.1 < 0.9 < run.metrics["acc"]
