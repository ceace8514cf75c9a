"""Whisper's encoder (Radford et al., 2022), on the clip's own length."""

from collections.abc import Mapping
from itertools import count, takewhile
from typing import Any

import torch
from torch import Tensor

from ...backend import keras, layers
from ...modalities.audio.front_end import BANDS
from ...modalities.audio.speech import DYNAMIC_RANGE, TO_WHISPER
from ..summaries import mean_and_deviation
from ..transformer import BlockNames, Transformer, filled, gelu, with_positions

_BLOCK = BlockNames(
    "self_attn_layer_norm",
    "self_attn.q_proj",
    "self_attn.k_proj",
    "self_attn.v_proj",
    "self_attn.out_proj",
    "final_layer_norm",
    "fc1",
    "fc2",
)


def whisper(view: Any, state: Mapping[str, Tensor], frozen: bool) -> Any:
    """The mean and deviation over time of the last block.

    If nothing is trained, also those of the other blocks, of the stem, and of the whole band's spectrogram: Whisper
    hears only up to 8 kHz, and its upper blocks keep little of any sound but speech.
    """
    new = Transformer(state, "conv1.weight", epsilon=1e-5)
    x = layers.Rescaling(*TO_WHISPER)(view[..., BANDS:])
    x = keras.ops.maximum(x, keras.ops.max(x, axis=(1, 2), keepdims=True) - DYNAMIC_RANGE)
    for name, stride in (("conv1", 1), ("conv2", 2)):
        kernel, bias = new.tensor(f"{name}.weight").permute(2, 1, 0), new.tensor(f"{name}.bias")
        x = gelu(filled(layers.Conv1D(len(bias), 3, stride), [kernel, bias], layers.ZeroPadding1D(1)(x)))
    table = new.tensor("embed_positions.weight")
    stages = [view[..., :BANDS], x]
    x = with_positions(x, table[torch.arange(x.shape[1]) % len(table)])  # it starts again after 30 s
    for number in takewhile(lambda n: not n or f"layers.{n}.fc1.weight" in new.state, count()):
        x = new.block(x, f"layers.{number}.", _BLOCK)
        stages.append(x)
    last = new.norm(x, "layer_norm")
    new.refuse_unused()
    summaries = [layers.Concatenate()(mean_and_deviation(stage)) for stage in (last, *stages[-2::-1])]
    return layers.Concatenate()(summaries) if frozen else summaries[0]
