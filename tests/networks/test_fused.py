import numpy as np
import pytest
import torch

from pgrl_mm.backbones import BACKBONES
from pgrl_mm.backend import keras, layers
from pgrl_mm.modalities.audio.format import AudioFormat
from pgrl_mm.modalities.lookup import modality_for
from pgrl_mm.networks.fused import FusedModel
from pgrl_mm.training.devices import mixed_precision
from tests.helpers import FORMS, arrays


def unusual(x):
    inner = keras.Sequential([layers.Conv2D(4, 3, dilation_rate=2, activation="tanh"), layers.BatchNormalization()])
    x = layers.BatchNormalization(trainable=False)(inner(x))
    x = layers.ReLU(max_value=1)(layers.Conv2D(6, (2, 3), (1, 2), groups=2)(x) * 2)
    x = layers.BatchNormalization()(layers.Dense(5)(layers.Flatten()(x)))
    return layers.BatchNormalization()(x, training=False)


def mobile(x):
    x = layers.Conv2D(4, 3, 2, padding="same", trainable=False)(x)
    x = layers.ReLU(6.0)(layers.BatchNormalization(axis=3, trainable=False)(x))
    x = layers.DepthwiseConv2D(5, 2, padding="same", depth_multiplier=2)(x)
    x = layers.Add()([layers.Conv2D(3, 1)(x), keras.ops.arange(3, dtype="float32")[None, None, None]])
    x = layers.DepthwiseConv2D((2, 3), use_bias=False)(layers.ZeroPadding2D(((0, 1), (2, 0)))(x))
    return layers.BatchNormalization(axis=3)(layers.DepthwiseConv2D(2, padding="same", use_bias=False)(x))


@pytest.mark.parametrize("training", [True, False])
@pytest.mark.parametrize(
    ("build", "shape"),
    [
        (BACKBONES.load("small-cnn"), (32, 32, 3)),
        (BACKBONES.load("medium-cnn"), (35, 50, 1)),
        (BACKBONES.load("large-cnn"), (32, 32, 3)),
        (BACKBONES.load("tc-resnet"), (97, 64)),
        (BACKBONES.load("tf-resnet"), (97, 64)),
        (unusual, (12, 12, 3)),
        (mobile, (16, 17, 3)),
    ],
)
def test_fused_and_stock_layers_agree_in_outputs_gradients_and_moving_statistics(build, shape, training):
    keras.utils.set_random_seed(0)
    inputs = keras.Input(shape)
    model = keras.Model(inputs, build(inputs))
    start, x, results = model.get_weights(), torch.randn(6, *shape), []
    for forward in (model, FusedModel(model)):
        model.set_weights(start)
        output = forward(x, training=training)
        loss = (output * torch.linspace(-1, 1, output.numel()).view(output.shape)).mean()
        gradients = torch.autograd.grad(loss, [variable.value for variable in model.trainable_variables])
        results.append([output, *gradients, *map(torch.tensor, model.get_weights())])
    for stock, fused in zip(*results, strict=True):
        torch.testing.assert_close(fused, stock, atol=2e-5, rtol=1e-3)
    assert training == any(not np.array_equal(a, b) for a, b in zip(start, model.get_weights(), strict=True))


def test_the_saved_front_end_gives_the_view_that_training_saw(modality):
    kind, (x, _) = modality_for(FORMS[modality]), arrays(modality, 2)
    raw = keras.Input(kind.form.shape)
    stock = keras.Model(raw, kind.front_end(raw))(kind.form.to_float(x))
    torch.testing.assert_close(kind.view(torch.from_numpy(kind.prepare(x)), "plain"), stock, atol=3e-3, rtol=0)


def test_the_spectrogram_sees_21_khz():
    form = AudioFormat(sample_rate=44_100, length=8820)
    tone = form.to_stored(0.3 * np.sin(2 * np.pi * 21_000 * np.arange(8820) / 44_100))
    assert (modality_for(form).prepare(tone[None])[0].argmax(axis=1) == 63).all()


def frozen_block(x):
    normal = layers.LayerNormalization()(x)
    x = layers.Add()([x, layers.MultiHeadAttention(2, 4, bias_initializer="random_normal")(normal, normal)])
    hidden = layers.Dense(16, bias_initializer="random_normal")(layers.LayerNormalization()(x))
    return layers.Add()([x, layers.Dense(8, use_bias=False)(layers.Activation("gelu")(hidden))])


@pytest.mark.parametrize(("precision", "tolerance"), [("float32", 1e-4), ("bfloat16", 0.08)])
@pytest.mark.parametrize("samples", [0, 1, 5])
def test_a_frozen_transformer_agrees_with_keras_and_passes_gradients_on(precision, tolerance, samples):
    keras.utils.set_random_seed(0)
    inputs = keras.Input((7, 8))
    model, x = keras.Model(inputs, frozen_block(inputs)), torch.randn(5, 7, 8)
    model.trainable = False
    fused = FusedModel(model)
    with torch.no_grad(), mixed_precision(precision, x.device):
        found = fused(x[:samples])
    torch.testing.assert_close(found.float(), model(x)[:samples], atol=tolerance, rtol=tolerance)
    x.requires_grad_()
    ours, stock = (torch.autograd.grad(forward(x).square().mean(), x)[0] for forward in (fused, model))
    torch.testing.assert_close(ours, stock)
