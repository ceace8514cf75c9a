"""Whole runs on the hub's networks, on synthetic data."""

import numpy as np
import pytest

import pgrl_mm
from pgrl_mm.files import read_json
from pgrl_mm.networks import hub
from pgrl_mm.training.trainer import Trainer
from tests.helpers import COMMAND, arrays, python, same_weights
from tests.training.test_distributed import LOOPBACK, free_port

pytestmark = pytest.mark.hub


def listen(**settings):
    return pgrl_mm.train(arrays("audio", 60), test=arrays("audio", 10, seed=1), sample_rate=8000, seed=100, **settings)


def test_on_clean_data_the_defence_delivers_the_undefended_network():
    run = listen()
    assert "The network is whisper-tiny" in run.summary()
    assert (run.metrics["verdict"]["grade"], run.metrics["acc"]) == ("none found", 1)
    assert same_weights(run.model, listen(defense="none").model)


@pytest.mark.parametrize(
    "settings", [{}, {"fine_tune": 0.25, "epochs": 6}, {"backbone": "tc-resnet", "epochs": 12}], ids=str
)
def test_whisper_exposes_a_backdoor_in_any_network(settings):
    attack = {"attack": "tone", "poison_rate": 0.1, "trusted": "none"}
    run = listen(**attack, **settings)
    assert run.metrics["tpr"] == 1 and run.metrics["asr"] < 0.2 and run.metrics["acc"] == 1
    assert run.metrics["fpr"] < 0.05
    groups = [group for finding in run.metrics["verdict"]["findings"] for group in finding["groups"]]
    assert 18 <= sum(group["size"] for group in groups if group["false_labels"]) <= 26
    assert "stands in" not in run.summary() and "Do these belong?" in run.report().read_text("utf-8")


def test_a_defended_run_resumes_exactly(monkeypatch):
    attack = {"attack": "tone", "poison_rate": 0.1, "epochs": 4, "backbone": "tc-resnet"}

    def interrupted(self, *arguments, step=Trainer.step):
        if len(self.history) == 2:
            raise KeyboardInterrupt
        return step(self, *arguments)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Trainer, "step", interrupted)
        listen(out="run", **attack)
    assert same_weights(listen(out="run", resume=True).model, listen(**attack).model)


@pytest.mark.parametrize("backbone", ["whisper-tiny", "dinov2-small"])
def test_a_local_copy_trains_without_the_hub_and_exports_in_every_format(backbone, monkeypatch):
    folder, modality = hub.fetch(backbone).parent, "audio" if backbone == "whisper-tiny" else "image"
    monkeypatch.setattr(hub, "fetch", None)
    run = pgrl_mm.train(arrays(modality, 4), backbone=backbone, weights=str(folder), sample_rate=22_050, epochs=2)
    for name in ("model.keras", "model.onnx", "model.pt2"):
        assert run.export(name).exists()  # only a file that agrees with the model is kept


def test_tiny_pictures_keep_the_frozen_network_where_it_leaves_no_room():
    run = pgrl_mm.train(arrays("image", 12), test=arrays("image", 1, seed=1), defense="none", effort="quick")
    settings = read_json(run.path / "run.json")["settings"]
    assert (settings["backbone"], settings["enlarge_to"], run.metrics["acc"]) == ("dinov2-small", 98, 1)


def test_two_processes_share_a_defended_run():
    x, y = arrays("audio", 60)
    np.savez("data.npz", x=x, y=y, sample_rate=8000)
    launch = ("-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1", "--local-addr=127.0.0.1")
    launch += (f"--master-port={free_port()}", *COMMAND[1:])
    python(
        *launch,
        "train",
        "--data",
        "data.npz",
        "--attack",
        "tone",
        "--poison-rate",
        0.1,
        "--epochs",
        6,
        "--out",
        "run",
        **LOOPBACK,
    )
    assert pgrl_mm.load("run").metrics["tpr"] == 1
