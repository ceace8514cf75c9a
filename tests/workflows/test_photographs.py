"""The default for photographs, from training to deployment."""

import runpy
import sys

import numpy as np
import pytest
from PIL import Image

import pgrl_mm
from pgrl_mm.training.trainer import Trainer
from tests.helpers import ROOT, arrays, same_weights


def photographs(per_class, seed):
    x, y = arrays("image", per_class, seed)
    return x.repeat(6, axis=1).repeat(7, axis=2), y


def train(out, **settings):
    return pgrl_mm.train(photographs(16, 0), test=photographs(3, 1), defense="none", epochs=4, out=out, **settings)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return train(tmp_path_factory.mktemp("photographs"))


def test_it_learns_and_says_what_it_chose(run):
    assert run.metrics["acc"] == 1
    assert "efficientnet-lite0 at 96 px" in run.summary()
    assert "efficientnet-lite0" in run.report().read_text("utf-8")


def test_resuming_is_exact(run, monkeypatch):
    def interrupted(self, *arguments, step=Trainer.step):
        if len(self.history) == 2:
            raise KeyboardInterrupt
        return step(self, *arguments)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Trainer, "step", interrupted)
        train("run")
    assert same_weights(train("run", resume=True).model, run.model)


@pytest.mark.parametrize("name", ["model.keras", "model.pt2"])
def test_it_exports(run, name):
    assert run.export(name).exists()  # only a file that agrees with the model is kept


def test_the_example_takes_a_turned_jpeg_of_any_size_to_the_answer_of_predict(run, monkeypatch):
    exif = Image.Exif()
    exif[0x0112] = 6
    first, second = photographs(1, 2)[0][:2]
    names = [f"photo-{step}.jpg" for step in range(21)]
    for name, share in zip(names, np.linspace(0, 1, len(names)), strict=True):
        mixed = (share * first + (1 - share) * second).astype(np.uint8)
        Image.fromarray(mixed).resize((701, 333)).save(name, exif=exif)
    between_classes = min(run.predict(names), key=lambda row: row["confidence"])  # where errors show
    monkeypatch.setattr(sys, "argv", ["example", str(run.export("model.onnx", force=True)), between_classes["path"]])
    result = runpy.run_path(str(ROOT / "examples/photo_to_onnx.py"), run_name="__main__")
    assert run.classes[result["probabilities"].argmax()] == between_classes["label"]
    assert result["probabilities"].max() == pytest.approx(between_classes["confidence"], abs=2e-4)
    assert between_classes["confidence"] < 0.99
