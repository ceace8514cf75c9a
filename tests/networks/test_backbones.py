import shutil

import numpy as np
import pytest

import pgrl_mm
from pgrl_mm.backbones import BACKBONES, HUB_MODELS
from pgrl_mm.backend import keras, layers
from tests.helpers import arrays

FEW_STEPS = {
    "defense": "pgrl",
    "epochs": 2,
    "defense_settings": {"warmup_steps": 1, "weak_views": 1},
    "sample_rate": 8000,
}


@pytest.mark.parametrize("name", [pytest.param(n, marks=[pytest.mark.hub] * (n in HUB_MODELS)) for n in BACKBONES])
def test_every_backbone_trains_under_pgrl_saves_and_reloads(name):
    (modality,) = BACKBONES[name].modalities
    x, y = arrays(modality, 2)
    pgrl_mm.train((x, y), trusted=arrays(modality, 1, 1), test=(x, y), backbone=name, out="run", **FEW_STEPS)
    run = pgrl_mm.load("run")
    predicted = [row["label"] for row in run.predict(x)]
    assert np.mean(np.array(predicted) == y.astype(str)) == run.metrics["acc"]
    assert all(type(layer).__module__.startswith("keras.") for layer in run.model._flatten_layers())
    shutil.rmtree("run")


@pytest.mark.parametrize("form", ["function", "sequential", "functional"])
def test_a_users_own_backbone_is_trained_as_a_copy(form):
    own = keras.Sequential([keras.Input((16, 16, 3)), layers.Conv2D(8, 3, activation="relu"), layers.Dropout(0.1)])
    before = own.get_weights()
    backbone = {
        "function": lambda x: layers.Conv2D(8, 3)(x),
        "sequential": own,
        "functional": keras.Model(own.inputs[0], own.outputs[0]),
    }
    run = pgrl_mm.train(arrays("image"), backbone=backbone[form], defense="none", epochs=6, learning_rate=0.02)
    assert run.metrics["acc"] == 1
    assert np.array_equal(before[0], own.get_weights()[0])


def test_a_backbone_of_the_wrong_shape_is_explained():
    own = keras.Sequential([keras.Input((5,)), layers.Dense(4)])
    with pytest.raises(pgrl_mm.PgrlError, match=r"shape \(None, 16, 16, 3\)"):
        pgrl_mm.train(arrays("image"), backbone=own, defense="none")
