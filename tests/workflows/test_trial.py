from functools import partial
from unittest import mock

import numpy as np
import pytest

import pgrl_mm
from pgrl_mm.networks import hub
from pgrl_mm.training.head import Head
from pgrl_mm.workflows.train import finish
from pgrl_mm.workflows.train.trial import is_clearly_better
from tests.helpers import arrays
from tests.runs.made_up_dinov2 import write_made_up_dinov2

LABELS = np.arange(400) % 4


@pytest.mark.parametrize(
    ("mended", "expected"),
    [(np.arange(40), True), (np.arange(4), False), (np.flatnonzero(LABELS == 2)[:40], False)],
    ids=["in all classes", "by chance", "in one class, as by a backdoor"],
)
def test_a_rival_must_gain_clearly_and_in_several_classes(mended, expected):
    everything = np.ones(len(LABELS), bool)
    assert is_clearly_better(everything, ~np.isin(np.arange(len(LABELS)), mended), LABELS) == expected


@pytest.fixture
def train(tmp_path, monkeypatch):
    weights = write_made_up_dinov2(tmp_path / "model.safetensors")
    monkeypatch.setattr(hub, "fetch", lambda _: weights)
    data, test = arrays("image", 40), arrays("image", 4, seed=1)
    return partial(pgrl_mm.train, data, test=test, defense="none", epochs=4, enlarge_to=56, out=tmp_path / "run")


def spoil_the_head(monkeypatch):
    solve = Head.solve
    monkeypatch.setattr(Head, "solve", lambda features, targets, *rest: solve(features, targets[:, [1, 2, 0]], *rest))


def test_a_winner_is_still_calibrated_after_a_resume(train, monkeypatch):
    spoil_the_head(monkeypatch)
    with mock.patch.object(finish, "calibrate", side_effect=KeyboardInterrupt), pytest.raises(KeyboardInterrupt):
        train()
    run = train(resume=True)
    assert "The network is small-cnn" in run.summary() and run.metrics["calibrated"]


@pytest.mark.parametrize("features_help", [True, False])
def test_a_rival_is_trained_and_kept_only_where_the_head_leaves_room(features_help, train, monkeypatch):
    if not features_help:
        spoil_the_head(monkeypatch)
    run = train()
    assert run.metrics["acc"] == 1
    assert ("The network is small-cnn: in a short trial on 30 held-out" in run.summary()) != features_help
    assert ("The network is dinov2-small" in run.summary()) == features_help
    assert run.metrics["calibrated"] and run.metrics["calibration_error"] < 0.05
