import json
import zipfile

import numpy as np
import pytest
import torch

import pgrl_mm
from pgrl_mm.backend import keras, layers
from pgrl_mm.modalities.image.format import ImageFormat
from pgrl_mm.modalities.lookup import modality_for
from pgrl_mm.networks.probe import build_network
from pgrl_mm.settings import Settings
from pgrl_mm.workflows.train.backbone import open_backbone, review_backbone
from tests.helpers import FORMS, arrays, cli

IMAGES = modality_for(FORMS["image"])
SHAPE = (16, 16, 3)
RESNET_INPUT = keras.applications.resnet50.preprocess_input
PIXELS = torch.tensor(arrays("image", 2)[0]).float()


def opened(own, modality=IMAGES, **settings):
    backbone, notes = open_backbone(Settings(**{"backbone": "custom"} | settings), own)
    notes += review_backbone(backbone, modality)
    return build_network(modality, backbone, 3), " ".join(notes)


def chain(*parts):
    inputs = x = keras.Input(SHAPE)
    for part in parts:
        x = part(x)
    return keras.Model(inputs, x)


def two_layers():
    return chain(
        layers.Conv2D(4, 3), layers.BatchNormalization(), layers.ReLU(), layers.Conv2D(4, 3, activation="relu")
    )


class Subclassed(keras.Model):
    def __init__(self, inner, **settings):
        super().__init__(**settings)
        self.inner = inner

    def call(self, x):
        self.add_loss(keras.ops.mean(x**2))
        return self.inner(x)

    def get_config(self):
        return super().get_config() | {"inner": keras.saving.serialize_keras_object(self.inner)}

    @classmethod
    def from_config(cls, config):
        return cls(**config | {"inner": keras.saving.deserialize_keras_object(config["inner"])})


def test_a_keras_file_trains_from_the_command_line_at_its_own_size(folders):
    # Small activations, whose statistics lag far behind at Keras's momentum.
    faint = layers.Conv2D(8, 3, kernel_initializer=keras.initializers.RandomNormal(stddev=0.01, seed=0))
    keras.Sequential([keras.Input((20, 20, 3)), faint, layers.BatchNormalization(), layers.ReLU()]).save("own.keras")
    options = ("--defense", "none", "--epochs", 8, "--set", "learning_rate=0.02", "--out", "run")
    cli("train", "--data", folders["image"], "--backbone", "own.keras", *options)
    run = pgrl_mm.load("run")
    assert run.metrics["acc"] == 1
    assert run.model.input_shape == (None, 20, 20, 3)


def test_batch_norm_statistics_are_right_from_the_first_step_and_then_follow_quickly():
    network, _ = opened(chain(layers.BatchNormalization()))
    mean, variance = network.statistics()
    network(PIXELS / 1e4)
    torch.testing.assert_close(variance, (PIXELS / 1e4).var(dim=(0, 1, 2), correction=0), atol=0, rtol=1e-3)
    network(torch.zeros_like(PIXELS))
    torch.testing.assert_close(mean, 0.8 * (PIXELS / 1e4).mean(dim=(0, 1, 2)))


@pytest.mark.parametrize("name", ["MobileNetV3Small", "EfficientNetB0"])
def test_keras_applications_that_rescale_get_raw_pixels(name):
    own = getattr(keras.applications, name)(include_top=False, weights=None, pooling="avg")
    network, notes = opened(own, modality_for(ImageFormat(height=32, width=32, channels=3)))
    pixels, seen = PIXELS.repeat(1, 2, 2, 1), []
    network(pixels / 64 - 2, False, lambda layer, output: seen.append(output))
    torch.testing.assert_close(seen[0], pixels)
    assert "from 0 to 255" in notes


@pytest.mark.parametrize(
    ("first", "wants", "expected"),
    [
        (lambda: layers.Normalization(mean=120, variance=60**2, axis=None), None, (PIXELS - 120) / 60),
        (lambda: keras.Sequential([layers.RandomFlip(), layers.Rescaling(1 / 255)]), None, PIXELS / 255),
        (lambda: layers.Rescaling(1 / 255), "scaled", (PIXELS / 64 - 2) / 255),
        (lambda: keras.Sequential([layers.Rescaling(64, 128), layers.Rescaling(1 / 255)]), None, PIXELS / 255),
        (lambda: lambda x: x / 255, None, PIXELS / 255),
        (lambda: lambda x: keras.ops.clip((x - 128) * (1 / 64), -3, 3), None, PIXELS / 64 - 2),
        (lambda: keras.applications.mobilenet_v2.preprocess_input, None, PIXELS / 127.5 - 1),
        (lambda: RESNET_INPUT, None, RESNET_INPUT(PIXELS.numpy().copy())),
        (lambda: Subclassed(chain(lambda x: x / 255)), None, PIXELS / 255),
        (lambda: lambda x: x / 2, None, PIXELS / 128 - 1),
        (lambda: keras.ops.tanh, None, torch.tanh(PIXELS / 64 - 2)),
        (layers.Identity, None, PIXELS / 64 - 2),
        (layers.Identity, "0-1", PIXELS / 255),
        (layers.Identity, "symmetric", PIXELS / 127.5 - 1),
        (layers.Identity, "caffe", RESNET_INPUT(PIXELS.numpy().copy())),
    ],
)
def test_a_backbone_gets_the_input_that_it_wants(first, wants, expected):
    network, _ = opened(chain(first(), layers.Flatten()), backbone_input=wants)
    features = network(PIXELS / 64 - 2, training=False).features
    np.testing.assert_allclose(features.view(PIXELS.shape), expected, atol=1e-4)


def test_a_model_called_in_inference_mode_is_searched_and_stays_in_that_mode():
    base = two_layers()
    network, notes = opened(lambda x: base(x, training=False))
    assert len(network.activation_layers) == 2 and not notes
    torch.testing.assert_close(network(PIXELS, training=True).features, base(PIXELS).mean(dim=(1, 2)))


@pytest.mark.parametrize("wrap", [lambda model: model, Subclassed])
def test_a_function_that_closes_over_a_model_leaves_it_unchanged(wrap):
    base = two_layers()
    before, wrapped = base.get_weights(), wrap(base)
    pgrl_mm.train(arrays("image", 4), backbone=lambda x: wrapped(x) * 2, defense="none", epochs=1, fine_tune=1)
    assert all(np.array_equal(a, b) for a, b in zip(before, base.get_weights(), strict=True))
    assert base.layers[2].momentum == 0.99


def test_hidden_layers_are_reported():
    _, notes = opened(Subclassed(two_layers(), name="mine"))
    assert "inside 'mine' cannot be seen" in notes and "custom layers 'Subclassed'" in notes


@pytest.mark.parametrize("form", ["model", "function", "file"])
def test_a_lambda_layer_is_refused_before_training(form, tmp_path):
    own = chain(layers.Conv2D(4, 3), layers.Lambda(lambda x: x * 2))
    own.save("own.keras")
    backbone = {"model": own, "function": lambda x: own(x), "file": "own.keras"}[form]
    with pytest.raises(pgrl_mm.PgrlError, match=r"Lambda.*stock layers"):
        pgrl_mm.train(arrays("image", 4), backbone=backbone, defense="none", out="run")
    assert not (tmp_path / "run/run.json").exists()


@pytest.mark.parametrize("saved_by", [None, "3.15.1"])
def test_dropout_and_random_flips_act_in_training_only(saved_by):
    own = chain(layers.RandomFlip(seed=0), layers.Dropout(0.5, seed=0), layers.Flatten())
    own.save("new.keras")
    with zipfile.ZipFile("new.keras") as new, zipfile.ZipFile("own.keras", "w") as old:
        parts = {name: new.read(name) for name in new.namelist()}
        if saved_by:  # which stored each layer's default mode with its call
            config = json.loads(parts["config.json"])
            for layer, mode in zip(config["config"]["layers"][1:], (True, False), strict=False):
                layer["inbound_nodes"][0]["kwargs"]["training"] = mode
            parts |= {"config.json": json.dumps(config), "metadata.json": json.dumps({"keras_version": saved_by})}
        for name, content in parts.items():
            old.writestr(name, content)
    network, _ = opened(None, backbone="own.keras")
    assert torch.equal(network(PIXELS, training=False).features, PIXELS.flatten(1))
    assert (network(PIXELS, training=True).features == 0).float().mean() == pytest.approx(0.5, abs=0.05)


def test_regularisers_added_losses_and_constraints_are_honoured():
    conv = layers.Conv2D(4, 3, kernel_regularizer="l2", activity_regularizer="l1", kernel_constraint="non_neg")
    own = chain(conv, Subclassed(keras.Sequential([layers.ReLU()])))
    network, _ = opened(own)
    own(PIXELS / 64, training=True)
    network(PIXELS / 64)
    penalty = network.penalty()
    assert len(own.losses) == 3 and network.penalty() == 0
    torch.testing.assert_close(penalty, sum(own.losses))
    expected = torch.autograd.grad(sum(own.losses), conv.kernel.value)
    torch.testing.assert_close(torch.autograd.grad(penalty, network.parameters[0]), expected)
    network.constrain()
    assert torch.equal(network.parameters[0], conv.kernel.value.clamp(min=0))
