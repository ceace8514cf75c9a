import numpy as np
import pytest
import torch

from pgrl_mm.backbones import BACKBONES
from pgrl_mm.backend import keras, layers
from pgrl_mm.modalities.audio.format import AudioFormat
from pgrl_mm.modalities.lookup import modality_for
from pgrl_mm.networks.fused import FusedModel
from pgrl_mm.networks.kernels import kernel_for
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
        (BACKBONES.load("small-cnn"), (35, 50, 1)),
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


def attending(*, call=lambda layer, x: layer(x, x), **settings):
    return layers.MultiHeadAttention(2, 4, **settings), call


def padded(x):
    return layers.LayerNormalization()(layers.Masking()(layers.ZeroPadding1D(2)(x)))


def applying(layer):
    return layer, lambda layer, x: layer(x)


TOKENS, PICTURE = (5, 6), (5, 7, 3)
# A layer with the way to call it, its input's shape, and whether it has a kernel, which may still pass a call on.
KERNEL_CASES = {
    "attention": (attending, TOKENS, True),
    "attention to others": (lambda: attending(call=lambda f, x: f(x, x[:, :3, :4])), TOKENS, True),
    "attention with a key": (lambda: attending(call=lambda f, x: f(x, x, x * x)), TOKENS, True),
    "attention by keywords": (lambda: attending(call=lambda f, x: f(value=x * x, query=x)), TOKENS, True),
    "causal attention": (lambda: attending(call=lambda f, x: f(x, x, use_causal_mask=True)), TOKENS, True),
    "masked attention": (lambda: attending(call=lambda f, x: f(x, x, attention_mask=x[..., :5] > -1)), TOKENS, True),
    "attention without bias": (lambda: attending(use_bias=False), TOKENS, False),
    "attention with dropout": (lambda: attending(dropout=0.5), TOKENS, False),
    "attention with wider values": (lambda: attending(value_dim=5), TOKENS, False),
    "attention with another output": (lambda: attending(output_shape=(2, 3)), TOKENS, False),
    "attention over a picture": (attending, PICTURE, False),
    "attention down a picture": (lambda: attending(attention_axes=1), PICTURE, True),
    "attention after masking": (lambda: attending(call=lambda f, x: f(*[padded(x)] * 2)), TOKENS, True),
    "norm": (lambda: applying(layers.LayerNormalization(epsilon=0.1)), TOKENS, True),
    "norm of a picture": (lambda: applying(layers.LayerNormalization(axis=3)), PICTURE, True),
    "norm over time": (lambda: applying(layers.LayerNormalization(axis=1)), TOKENS, False),
    "norm over two axes": (lambda: applying(layers.LayerNormalization(axis=(1, 2))), TOKENS, False),
    "norm without centre": (lambda: applying(layers.LayerNormalization(center=False)), TOKENS, False),
    "norm without scale": (lambda: applying(layers.LayerNormalization(scale=False)), TOKENS, False),
    "gelu": (lambda: applying(layers.Activation("gelu")), TOKENS, True),
    "tanh": (lambda: applying(layers.Activation("tanh")), TOKENS, False),
    "gelu in a dense layer": (lambda: applying(layers.Dense(3, "gelu")), TOKENS, False),
    "enlarging": (lambda: applying(layers.Resizing(9, 16, "bicubic")), PICTURE, True),
    "shrinking": (lambda: applying(layers.Resizing(3, 4, "bicubic")), PICTURE, True),
    "bilinear": (lambda: applying(layers.Resizing(9, 16)), PICTURE, False),
    "antialiased": (lambda: applying(layers.Resizing(3, 4, "bicubic", antialias=True)), PICTURE, False),
    "cropping": (lambda: applying(layers.Resizing(9, 4, "bicubic", crop_to_aspect_ratio=True)), PICTURE, False),
    "padding": (lambda: applying(layers.Resizing(9, 4, "bicubic", pad_to_aspect_ratio=True)), PICTURE, False),
}


@pytest.mark.parametrize("case", KERNEL_CASES)
def test_a_transformers_layers_agree_with_keras_in_outputs_and_gradients(case):
    keras.utils.set_random_seed(0)
    make, shape, fused = KERNEL_CASES[case]
    (layer, call), inputs = make(), keras.Input(shape)
    model, x = keras.Model(inputs, call(layer, inputs)), torch.randn(3, *shape, requires_grad=True)
    model.set_weights([torch.randn(weight.shape).numpy() / 2 for weight in model.get_weights()])
    results = []
    for forward in (model, FusedModel(model)):
        output = forward(x, training=False)
        loss = (output * torch.linspace(-1, 1, output.numel()).view(output.shape)).sum()
        results.append([output, *torch.autograd.grad(loss, [x, *(v.value for v in model.trainable_variables)])])
    torch.testing.assert_close(results[1], results[0], atol=1e-4, rtol=1e-3)
    assert (kernel_for(layer) is not None) == fused
