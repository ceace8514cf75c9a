"""Weights in DINOv2's layout, so narrow that a run which holds them can be committed. Fixtures depend on each value."""

import numpy as np
from safetensors.numpy import save_file

WIDTH, HIDDEN = 64, 8


def write_made_up_dinov2(path):
    rng, state = np.random.RandomState(0), {}  # its stream, unlike a Generator's, never changes

    def draw(*shape, scale):
        return (rng.randint(-1, 2, shape) * scale).astype(np.float32)  # three values, which compress well

    def linear(name, inputs, outputs):
        state.update({f"{name}.weight": draw(outputs, inputs, scale=1 / 8), f"{name}.bias": draw(outputs, scale=0)})

    def norm(name):
        state.update({f"{name}.weight": np.ones(WIDTH, np.float32), f"{name}.bias": np.zeros(WIDTH, np.float32)})

    state["embeddings.cls_token"] = draw(1, 1, WIDTH, scale=1)
    state["embeddings.position_embeddings"] = draw(1, 17, WIDTH, scale=1 / 8)
    state["embeddings.patch_embeddings.projection.weight"] = draw(WIDTH, 3, 14, 14, scale=1 / 16)
    state["embeddings.patch_embeddings.projection.bias"] = draw(WIDTH, scale=1 / 8)
    for block in (f"encoder.layer.{number}" for number in range(12)):
        for name in ("attention.query", "attention.key", "attention.value", "output.dense"):
            linear(f"{block}.attention.{name}", WIDTH, WIDTH)
        linear(f"{block}.mlp.fc1", WIDTH, HIDDEN)
        linear(f"{block}.mlp.fc2", HIDDEN, WIDTH)
        for branch in (1, 2):
            norm(f"{block}.norm{branch}")
            state[f"{block}.layer_scale{branch}.lambda1"] = np.full(WIDTH, 0.25, np.float32)
    norm("layernorm")
    save_file(state, path)
    return path
