"""What every defence must do."""

import dataclasses
import json

import pytest
import torch

import pgrl_mm
from pgrl_mm.catalog import DEFENSES
from pgrl_mm.training.checkpoint import Checkpoint
from pgrl_mm.training.pool import Pool
from tests.helpers import arrays, same_weights

QUICK = {
    **{name: {"warmup_steps": 3, "umap_epochs": 10} for name in ("pgrl", "lcv", "fde")},
    "esti": {"seed_steps": 3},
    "abl": {"isolated_share": 0.1},
    "cbd": {"dependence_weight": 0.01},
}


def train_with_stops(monkeypatch, stops_after, **settings):
    write, stops = Checkpoint.write, 0

    def write_and_stop(checkpoint, path):
        write(checkpoint, path)
        if stops_after(len(checkpoint.history)):
            raise KeyboardInterrupt

    monkeypatch.setattr(Checkpoint, "write", write_and_stop)
    while True:
        try:
            run = pgrl_mm.train(out="resumed", resume=True, **settings)
        except KeyboardInterrupt:
            stops += 1
        else:
            assert stops >= 1
            return run


@pytest.mark.parametrize("name", DEFENSES)
def test_a_defence_trains_resumes_exactly_and_exports(name, modality, folders, monkeypatch):
    settings = {"defense": name, "defense_settings": QUICK, "epochs": 4, "batch_size": 32}
    whole = pgrl_mm.train(folders[modality], out="whole", **settings)
    rows = whole.suspects
    assert len({row["path"] for row in rows}) == 60
    assert [row["suspect"] for row in rows] == sorted((row["suspect"] for row in rows), reverse=True)
    assert all(row["reason"] for row in rows if row["suspect"])
    assert (whole.metrics["suspects"] is None) == (name in ("none", "cbd"))
    assert whole.model.output_shape == (None, 3)

    phase = 1 if modality == "image" else 2
    resumed = train_with_stops(monkeypatch, lambda epochs: epochs % 3 == phase, data=folders[modality], **settings)
    assert same_weights(whole.model, resumed.model)
    assert resumed.suspects == rows
    assert resumed.metrics["per_class"] == whole.metrics["per_class"]
    assert whole.export("model.pt2", force=True).stat().st_size > 0


@pytest.mark.parametrize("name", DEFENSES)
def test_a_defence_runs_in_bfloat16_and_saves_float32(name, modality, folders, monkeypatch):
    linear, trained_in = torch.nn.functional.linear, set()

    def watched(*arguments):
        result = linear(*arguments)
        trained_in.update([result.dtype] * result.requires_grad)
        return result

    monkeypatch.setattr(torch.nn.functional, "linear", watched)
    run = pgrl_mm.train(folders[modality], defense=name, defense_settings=QUICK, epochs=2, precision="bfloat16")
    assert torch.bfloat16 in trained_in
    assert json.loads((run.path / "run.json").read_text())["settings"]["precision"] == "bfloat16"
    assert {weight.dtype for weight in run.model.weights} == {"float32"}


def test_resuming_is_exact_in_bfloat16(folders, monkeypatch):
    settings = {"data": folders["image"], "defense": "none", "epochs": 2, "precision": "bfloat16"}
    whole = pgrl_mm.train(**settings)
    assert not same_weights(whole.model, pgrl_mm.train(**settings | {"precision": "float32"}).model)
    assert same_weights(whole.model, train_with_stops(monkeypatch, lambda epochs: epochs == 1, **settings).model)


def test_the_default_defence_resumes_exactly_under_its_plan(monkeypatch):
    settings = {"data": arrays("image", 100), "attack": "pattern", "poison_rate": 0.15, "epochs": 5, "batch_size": 32}
    whole = pgrl_mm.train(**settings)
    assert whole.metrics["tpr"] == 1
    resumed = train_with_stops(monkeypatch, lambda epochs: True, **settings)
    assert same_weights(whole.model, resumed.model)
    assert (resumed.suspects, resumed.metrics["verdict"]) == (whole.suspects, whole.metrics["verdict"])


def test_a_defences_input_has_no_room_for_the_truth():
    assert {field.name for field in dataclasses.fields(Pool)} == {
        "modality",
        "x",
        "y",
        "untrusted_count",
        "classes",
        "reference",
        "subjects",
        "copies",
        "answers",
        "is_verified",
        "sources",
    }


@pytest.mark.parametrize(("modality", "attack"), [("image", "pattern"), ("audio", "tone")])
def test_the_backdoor_takes_without_a_defence_and_not_with_one(modality, attack):
    data = {"data": arrays(modality, 200), "test": arrays(modality, 30, seed=1), "sample_rate": 8000}
    metrics = {
        defense: pgrl_mm.train(**data, attack=attack, epochs=12, defense=defense).metrics
        for defense in ("none", "pgrl-plus")
    }
    assert metrics["none"]["asr"] > 0.9
    assert metrics["pgrl-plus"]["asr"] < 0.1
    assert metrics["pgrl-plus"]["tpr"] > 0.9
    assert metrics["pgrl-plus"]["acc"] > metrics["none"]["acc"] - 0.1
    accused = [finding["class"] for finding in metrics["pgrl-plus"]["verdict"]["attacked_classes"]]
    assert accused == [metrics["none"]["attacks"][0]["target"]]
