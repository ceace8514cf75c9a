"""Keeping the batch-norm statistics of a user's model up with its weights, at every step of a short run."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ..backend import layers
from .blocks import MOMENTUM
from .graph import layers_in

_HASTENED = "_pgrl_hastened"


def hasten(model: Any) -> None:
    for layer in layers_in(model):
        if isinstance(layer, layers.BatchNormalization):
            layer.momentum = min(layer.momentum, MOMENTUM)
            setattr(layer, _HASTENED, True)


@contextmanager
def seeding(model: Any) -> Iterator[None]:
    """Hastened layers that have seen no data take this pass's statistics whole.

    They start at a variance of 1, which outweighs a true one of 0.0001 for dozens of steps.
    """
    hastened = [layer for layer in layers_in(model) if getattr(layer, _HASTENED, False)]
    fresh = [(layer, layer.momentum) for layer in hastened if (layer.moving_variance.value == 1).all()]
    for layer, _ in fresh:
        layer.momentum = 0.0
    try:
        yield
    finally:
        for layer, momentum in fresh:
            layer.momentum = momentum
