"""What `--weights` takes for a transformer, on small networks with random weights."""

import errno

import pytest
import torch
from safetensors.torch import save_file

from pgrl_mm.backbones import BACKBONES
from pgrl_mm.backend import keras, layers
from pgrl_mm.errors import PgrlError
from pgrl_mm.networks import fused, state_dicts


def block(*names):
    return {f"{name}.weight": (64, 64) for name in names}


def norms(*names):
    return {f"{name}.{part}": (64,) for name in names for part in ("weight", "bias")}


def dinov2(depth=12):
    attention = [f"attention.attention.{part}" for part in ("query", "key", "value")]
    layer = block(*attention, "attention.output.dense", "mlp.fc1", "mlp.fc2") | norms("norm1", "norm2")
    layer |= {"layer_scale1.lambda1": (64,), "layer_scale2.lambda1": (64,)}
    embeddings = {"cls_token": (1, 1, 64), "mask_token": (1, 64), "position_embeddings": (1, 5, 64)}
    embeddings |= {"patch_embeddings.projection.weight": (64, 3, 14, 14), "patch_embeddings.projection.bias": (64,)}
    blocks = {f"encoder.layer.{n}.{name}": shape for n in range(depth) for name, shape in layer.items()}
    return under("embeddings.", embeddings) | blocks | norms("layernorm")


def whisper():
    layer = block(*(f"self_attn.{part}_proj" for part in ("q", "k", "v", "out")), "fc1", "fc2")
    layer |= norms("self_attn_layer_norm", "final_layer_norm")
    stem = {"conv1.weight": (64, 80, 3), "conv1.bias": (64,), "conv2.weight": (64, 64, 3), "conv2.bias": (64,)}
    return stem | {"embed_positions.weight": (1500, 64)} | under("layers.0.", layer) | norms("layer_norm")


def under(prefix, shapes):
    return {prefix + name: shape for name, shape in shapes.items()}


def check(name, shapes, value=1.0):
    save_file({key: torch.full(shape, value, dtype=torch.float16) for key, shape in shapes.items()}, "w.safetensors")
    return BACKBONES.load(name).with_settings(0, "w.safetensors").checked()


@pytest.mark.parametrize(
    ("name", "shapes"),
    [
        ("dinov2-small", under("dinov2.", dinov2()) | block("classifier")),
        ("whisper-tiny", under("model.encoder.", whisper()) | block("model.decoder.fc1")),
        ("whisper-tiny", under("encoder.", whisper()) | block("projector")),
    ],
)
def test_a_network_is_found_inside_a_larger_one_and_in_float16(name, shapes):
    assert len(check(name, shapes).state) == len(shapes)


@pytest.mark.parametrize(
    ("name", "shapes", "value", "message"),
    [
        ("dinov2-small", dinov2() | {"embeddings.register_tokens": (1, 4, 64)}, 1, "not use.*register_tokens"),
        ("dinov2-small", dinov2(24), 1, r"not use.*encoder\.layer\.12"),
        ("whisper-tiny", whisper() | block("layers.0.adapter"), 1, "not use.*adapter"),
        ("whisper-tiny", whisper(), float("inf"), "not finite"),
    ],
)
def test_weights_of_another_network_are_refused(name, shapes, value, message):
    with pytest.raises(PgrlError, match=message):
        check(name, shapes, value)


@pytest.mark.parametrize(
    "error",
    [RuntimeError("unable to mmap 9 bytes: Cannot allocate memory (12)"), OSError(errno.ENOMEM, ""), MemoryError()],
)
def test_too_little_memory_is_not_called_damage(error, monkeypatch):
    def load(_):
        raise error

    monkeypatch.setattr(state_dicts, "load_file", load)
    with pytest.raises(PgrlError, match="not enough memory"):
        check("whisper-tiny", whisper())


def test_long_clips_pass_an_accelerator_in_slices(monkeypatch):
    inputs = keras.Input((1500, 1536))
    model, sizes = fused.FusedModel(keras.Model(inputs, layers.Activation("gelu")(inputs))), []
    walk = model._walk
    monkeypatch.setattr(model, "_walk", lambda values, **how: sizes.append(len(values[0])) or walk(values, **how))
    assert model(torch.empty(128, 1500, 1536, device="meta")).shape == (128, 1500, 1536)
    assert (max(sizes), sum(sizes)) == (13, 128)
