"""Runs of the release that wrote format 4, on class folders without a test split. Never regenerate these fixtures.

They are as that release left them, but that `<folder>` stands for the place of the data and the weights. `flags` is a
narrow DINOv2 that kept its poison and flags it. `medium-cnn` is of a network that no longer exists.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import pgrl_mm
from tests.helpers import ROOT, cli

FIXTURES = ROOT / "tests" / "fixtures" / "format-4-released"


def opened(name):
    """A copy of the run in the working folder, beside the data that it was trained on."""
    with np.load(FIXTURES.parent / "format-1" / "unfinished" / "data.npz") as stored:
        x, y = stored["x"], stored["y"]
    for label, folder in enumerate(Path("data", each) for each in ("ant", "bee", "cat")):
        folder.mkdir(parents=True)
        for row in np.flatnonzero(y == label)[:50]:
            Image.fromarray(x[row]).save(folder / f"{row:03d}.png")
    run = Path(shutil.copytree(FIXTURES / name, "run"))
    for path in (run / "run.json", run / "review.json"):
        path.write_text(path.read_text().replace("<folder>", Path.cwd().as_posix()))
    return pgrl_mm.load(run)


@pytest.mark.parametrize(("name", "headline"), [("flags", "Do not deploy"), ("medium-cnn", "found and removed")])
def test_it_predicts_and_flags_as_before_and_is_shown_whole(name, headline):
    run, expected = opened(name), json.loads((FIXTURES / f"{name}-predictions.json").read_text())
    rows = run.predict(np.load(FIXTURES / "inputs.npz")["x"])
    assert [(row["label"], row["flag"]) for row in rows] == [(row["label"], row["flag"]) for row in expected]
    np.testing.assert_allclose([row["confidence"] for row in rows], [row["confidence"] for row in expected], atol=1e-3)
    again = run.evaluate()
    assert all(again[key] == run.metrics[key] for key in ("acc", "acc_n", "asr", "asr_unflagged", "confusion"))
    assert headline in run.summary().splitlines()[0]
    assert run.report().read_text("utf-8").count('class="fold group"') == len(run.metrics["verdict"]["groups"])


def test_a_run_of_a_network_that_is_gone_is_exported_and_trained_again_on_its_successor():
    run = opened("medium-cnn")
    assert "Trained medium-cnn" in run.summary() and run.export("model.onnx").exists()
    assert not {"checks", "most_cost", "most_flagged"} & set(run._stored.settings.defense_settings)
    cli("train", "--like", run.path, "--epochs", 1, "--out", "again")
    assert "Trained small-cnn" in pgrl_mm.load("again").summary()
