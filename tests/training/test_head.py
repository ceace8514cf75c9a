"""A head's choice among summaries, and the model that is saved with it."""

import numpy as np
import pytest
import torch

import pgrl_mm
from pgrl_mm.networks import hub
from pgrl_mm.training import head
from pgrl_mm.training.head import Head
from pgrl_mm.training.ridge import one_hot
from pgrl_mm.training.summary_weights import choose_weights
from tests.helpers import arrays
from tests.runs.made_up_dinov2 import write_made_up_dinov2

LABELS, WIDTHS = np.arange(300) % 3, (100, 100, 4)


def features(seed):
    """Only the last, narrow summary tells the classes."""
    points = np.random.default_rng(seed).normal(size=(300, sum(WIDTHS))).astype(np.float32)
    points[:, -3:] += 3 * one_hot(LABELS, 3)
    return points


def test_a_head_drops_noise_and_stresses_what_tells_the_classes():
    first, noise, telling = choose_weights(features(100), WIDTHS, one_hot(LABELS, 3), None)
    assert noise == 0 < first < 1 < telling
    plain, chosen = (Head.solve(features(100), one_hot(LABELS, 3), None, widths) for widths in ((), WIDTHS))
    before, after = ((each.scores(features(101)).argmax(axis=1) == LABELS).mean() for each in (plain, chosen))
    assert after > before + 0.03


def test_a_summary_that_only_recognises_copies_is_not_chosen():
    subjects, points = np.arange(300) % 60, features(100)
    points[:, 100:200] = points[subjects, 100:200]
    assert choose_weights(points, WIDTHS, one_hot(LABELS, 3), None)[1] > 0
    assert choose_weights(points, WIDTHS, one_hot(LABELS, 3), subjects)[1] == 0


@pytest.mark.parametrize("weights", [(1, 0, 0, 0, 0, 0, 0), (1, 0, 4, 0, 1, 0, 1)], ids=["one", "several"])
def test_the_saved_model_computes_only_what_its_head_reads_and_answers_as_in_training(weights, tmp_path, monkeypatch):
    made_up = write_made_up_dinov2(tmp_path / "model.safetensors")
    monkeypatch.setattr(hub, "fetch", lambda _: made_up)
    monkeypatch.setattr(head, "choose_weights", lambda *_: np.array(weights))
    (x, _), settings = arrays("image", 12), {"backbone": "dinov2-small", "enlarge_to": 56, "precision": "float32"}
    run = pgrl_mm.train(arrays("image", 12), test=arrays("image", 2, seed=1), defense="none", **settings)
    assert run.model.get_layer("backbone").output_shape[-1] == 64 * np.dot(np.sign(weights), (2, 1, 2, 1, 4, 2, 2))
    rows = sorted(run.suspects, key=lambda row: row["row"])
    saved = run.model(torch.from_numpy(x).float()).detach().numpy()[np.arange(36), [int(row["label"]) for row in rows]]
    np.testing.assert_allclose(1 - saved, [row["score"] for row in rows], atol=0.01)


def test_the_left_out_accuracy_of_few_samples_in_a_wide_space_is_that_of_new_ones():
    points, labels = np.random.default_rng(100).normal(size=(60, 4000)).astype(np.float32), np.arange(60) % 3
    assert Head.solve(points, one_hot(labels, 3)).left_out_accuracy < 0.5
