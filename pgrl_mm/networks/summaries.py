"""A frozen backbone's features are several summaries side by side, and a head may read only some of them."""

from collections.abc import Sequence
from typing import Any

from ..backend import keras, layers


def mean_and_deviation(tokens: Any) -> list[Any]:
    """Each channel's, over the patches or the frames."""
    mean = layers.GlobalAveragePooling1D()(tokens)
    variance = layers.GlobalAveragePooling1D()(keras.ops.square(tokens - keras.ops.expand_dims(mean, 1)))
    return [mean, keras.ops.sqrt(variance + 1e-6)]


def summaries_of(model: Any) -> list[Any]:
    """The tensors that the model's last layer joins, or its whole output if that layer joins none."""
    last = model.layers[-1]
    return list(last.input) if isinstance(last, layers.Concatenate) else [model.output]


def with_only(model: Any, chosen: Sequence[int], name: str) -> Any:
    """A model with the same weights that computes these summaries, and no layer that they do not need."""
    summaries = [summaries_of(model)[number] for number in chosen]
    return keras.Model(model.input, layers.Concatenate()(summaries) if summaries[1:] else summaries[0], name=name)
