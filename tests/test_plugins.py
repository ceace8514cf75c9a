"""Users' own attacks and defences."""

import json
import sys
from pathlib import Path

import numpy as np
import pytest

import pgrl_mm
from pgrl_mm.catalog import ATTACKS, DEFENSES
from pgrl_mm.plugins import load_plugin
from tests.defenses.test_contract import train_with_stops
from tests.helpers import ROOT, arrays, cli, same_weights

EXAMPLE = ROOT / "examples" / "new_defense.py"
BORDER = """
import pgrl_mm

class Border(pgrl_mm.Attack):
    def trigger(self, x, scene):
        x[:, :2] = 255
        return x

pgrl_mm.register_attack("border", Border, modality="image")
"""
EITHER_HEAD = pytest.mark.parametrize("backbone", ["tc-resnet", pytest.param("whisper-tiny", marks=pytest.mark.hub)])


@pytest.fixture(autouse=True)
def registries_are_restored():
    yield
    for registry in (ATTACKS, DEFENSES):
        for name in [name for name in registry if not isinstance(registry[name].home, str)]:
            del registry[name]


def register(decide):
    class Mine(pgrl_mm.Sanitizer):
        def treat(self, data, trusted):
            return decide(data, trusted)

    pgrl_mm.register_defense("mine", Mine)


def listen(**settings):
    data = {"data": arrays("audio", 60), "test": arrays("audio", 20, seed=1), "sample_rate": 8000}
    return pgrl_mm.train(**data, seed=100, epochs=8, **settings)


@EITHER_HEAD
def test_the_example_removes_a_backdoor(backbone):
    load_plugin(str(EXAMPLE))
    attack = {"attack": "tone", "poison_rate": 0.1, "backbone": backbone}
    none, own = (listen(defense=name, **attack).metrics for name in ("none", "centres"))
    assert own["asr"] < 0.1 < 0.9 < min(none["asr"], own["tpr"], own["acc"])


def test_commands_load_a_file_or_a_module_wherever_the_option_stands(folders, monkeypatch):
    Path("border_attack.py").write_text(BORDER)
    monkeypatch.syspath_prepend(Path.cwd())
    data = ["--data", folders["image"], "--epochs", 1, "--out", "out"]
    assert "--plugin FILE" in cli("train", *data, "--defense", "centres", status=2).stderr
    plugins = ["--plugin", EXAMPLE, "--plugin", "border_attack"]
    cli("benchmark", *data, "--attacks", "border", "--defenses", "centres", "--set", "defense.share=0.5", *plugins)
    del ATTACKS["border"], DEFENSES["centres"], sys.modules["border_attack"]

    run = "out/runs/border_0.05_centres_seed0"
    assert pgrl_mm.load(run).metrics["suspects"] == 30
    assert "centres" in pgrl_mm.load(run).summary()  # the run opens without its plug-ins
    cli("poison", "--data", folders["image"], "--attack", "border", "--plugin", "border_attack.py", "--out", "copy")
    assert "border" in json.dumps(json.loads(Path("copy/poison.json").read_text()))
    plan = cli("reproduce", "attacks", "--parts", "wanet", "--defenses", "centres", "--dry-run", "--plugin", EXAMPLE)
    assert "at most 2 of 2 runs" in plan.stdout


@pytest.mark.parametrize("source", ["nowhere.py", "no/where", "nowhere", "json.nowhere", "", "."])
def test_a_missing_plugin_is_named(source):
    assert "neither a .py file nor an installed module" in cli("train", "--plugin", source, status=2).stderr


@pytest.mark.parametrize(
    ("name", "given", "message"),
    [
        ("pgrl", pgrl_mm.Sanitizer, "built-in defence"),
        ("oracle", pgrl_mm.Sanitizer, "built-in defence"),
        ("a/b", pgrl_mm.Sanitizer, "letters, digits"),
        ("mine", pgrl_mm.Sanitizer, "with the method treat"),
        ("mine", len, "subclass of pgrl_mm.Sanitizer"),
    ],
)
def test_a_bad_registration_is_refused(name, given, message):
    with pytest.raises(pgrl_mm.PgrlError, match=message):
        pgrl_mm.register_defense(name, given)


@EITHER_HEAD
def test_the_model_learns_new_labels_by_their_weights(backbone):
    # Two samples in three get the next class, and outvote the others unless they weigh little.
    def decide(data, trusted):
        moved = np.arange(len(data)) % 3 > 0
        return pgrl_mm.Treatment(labels=(data.labels + moved) % 3, weights=np.where(moved, weight, 1))

    register(decide)
    for weight in (1, 0.05):
        run = listen(defense="mine", trusted="none", backbone=backbone)
        assert run.metrics["acc"] < 0.3 if weight == 1 else run.metrics["acc"] > 0.9
        assert [row["reason"] for row in run.suspects if row["suspect"]] == ["relabelled"] * 120


def test_a_defence_gets_raw_samples_and_features_and_resumes_exactly(folders, monkeypatch):
    def decide(data, trusted):
        assert data.samples.shape == (60, 16, 16, 3) and trusted.samples.max() > 100
        assert len(trusted) == len(trusted.features) == 12
        return pgrl_mm.Treatment(suspects=data.features[:, 0] > np.median(data.features[:, 0]))

    register(decide)
    settings = {"data": folders["image"], "defense": "mine", "epochs": 2}
    whole, resumed = pgrl_mm.train(**settings), train_with_stops(monkeypatch, lambda epochs: True, **settings)
    assert same_weights(whole.model, resumed.model) and whole.suspects == resumed.suspects


@pytest.mark.parametrize(
    ("treatment", "message"),
    [
        (np.zeros(60), "must return a pgrl_mm.Treatment"),
        (pgrl_mm.Treatment(suspects=[3, 7]), "suspects of Mine must be 60 whole numbers from 0 to 1"),
        (pgrl_mm.Treatment(weights=np.full(60, np.nan)), "weights of Mine must be 60 numbers from 0 to 1"),
        (pgrl_mm.Treatment(labels=["ant"] * 60), "labels of Mine must be 60 whole numbers from 0 to 2"),
    ],
)
def test_a_bad_treatment_is_explained(treatment, message, folders):
    register(lambda data, trusted: treatment)
    with pytest.raises(pgrl_mm.PgrlError, match=message):
        pgrl_mm.train(folders["image"], defense="mine")
