"""Runs of the release that wrote format 3, on small-cnn and on a narrow DINOv2. Never regenerate these fixtures.

They are as that release left them, but that `<folder>` stands for the place of the weights file.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import pgrl_mm
from pgrl_mm.backend import layers
from pgrl_mm.networks.graph import layers_in
from tests.helpers import ROOT
from tests.runs.made_up_dinov2 import write_made_up_dinov2

FIXTURES = ROOT / "tests" / "fixtures" / "format-3-released"
BACKBONES = {"own": "small-cnn", "hub": "dinov2-small"}


@pytest.fixture(scope="module")
def data():
    with np.load(FIXTURES.parent / "format-1" / "unfinished" / "data.npz") as stored:
        return stored["x"], stored["y"]


def copy_of(network, state):
    record = Path(shutil.copytree(FIXTURES / network / state, "run"), "run.json")
    record.write_text(record.read_text().replace("<folder>", Path.cwd().as_posix()))
    return record.parent


@pytest.mark.parametrize("network", BACKBONES)
def test_a_finished_run_opens_whole(network, data):
    run = pgrl_mm.load(copy_of(network, "finished"))
    enlarged = [(layer.height, layer.width) for layer in layers_in(run.model) if isinstance(layer, layers.Resizing)]
    assert (run._stored.network, enlarged) == (BACKBONES[network], [(112, 112)] if network == "hub" else [])
    rows, expected = run.predict(data[0][::50]), json.loads((FIXTURES / network / "predictions.json").read_text())
    assert [(row["label"], row["flag"]) for row in rows] == [(row["label"], "") for row in expected]
    np.testing.assert_allclose([row["confidence"] for row in rows], [row["confidence"] for row in expected], atol=1e-3)
    again = run.evaluate((data[0][::10], data[1][::10]))
    assert (again["acc"], again["asr"], again["flagged"]) == (run.metrics["acc"], run.metrics["asr"], None)
    assert sum(row["suspect"] for row in run.suspects) == 81
    assert "can be deployed" in run.summary()
    assert "x/249" in run.report().read_text("utf-8")  # a member of the group


@pytest.mark.parametrize("network", BACKBONES)
def test_an_unfinished_run_starts_again_on_its_network_and_ends_defended(network, data, caplog):
    write_made_up_dinov2("weights.safetensors")
    run = pgrl_mm.train(data, out=copy_of(network, "in-a-repair"), resume=True)
    assert "starts again" in caplog.text and run._stored.network == BACKBONES[network]
    assert [row["class"] for row in run.metrics["verdict"]["attacked_classes"]] == ["2"]
    assert run.metrics["asr"] < 0.1 < 0.9 < run.metrics["acc"]


def test_decisions_that_the_released_report_saved_are_obeyed(data):
    """They remove a group, but for one member that they keep."""
    kept, removed = (answer["samples"] for answer in json.loads((FIXTURES / "decisions.json").read_text())["answers"])
    x, y = (array.copy() for array in data)
    poison = np.flatnonzero(y != 2)[::6]
    x[poison, :4, :4], y[poison] = 255, 2
    test = (data[0][::10], data[1][::10])
    run = pgrl_mm.train((x, y), test=test, decisions=FIXTURES / "decisions.json", defense="none", epochs=1, seed=100)
    assert {row["path"] for row in run.suspects if row["suspect"]} == set(removed.values())
    assert {row["reason"] for row in run.suspects if row["path"] in kept.values()} == {"trusted"}
