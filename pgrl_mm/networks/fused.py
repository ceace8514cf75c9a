"""Runs a Keras model's graph on torch's fused kernels.

Keras's batch norm is not fused on torch, and every layer call has a fixed cost. This walks the same graph
with the same variables, so the model itself stays stock. Anything unfamiliar runs through Keras.
"""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from ..backend import keras
from .graph import Call, Graph
from .kernels import kernel_for

Observer = Callable[[Any, Tensor], Tensor | None]  # (layer, its output) -> a replacement for that output
Values = dict[int, Tensor]  # by slot


class ChannelMeans:
    """Collects them from the activation layers of one pass."""

    def __init__(self, graph: Graph) -> None:
        self._calls = graph.calls
        self.found: list[Tensor] = []

    def __call__(self, position: int, output: Tensor) -> None:
        if self._calls[position].is_activation:
            self.found.append(output.flatten(1, -2).mean(dim=1).float())


class FusedModel:
    def __init__(self, model: Any) -> None:
        self.model, self.graph = model, Graph(model)
        self._kernels = [kernel_for(call.layer) if call.is_simple else None for call in self.graph.calls]

    def __call__(self, x: Tensor, training: bool = False, observe: Observer | None = None) -> Tensor:
        """`observe` sees each layer's output, in nested models too, but not inside a subclassed model."""
        return self.run({0: x}, training=training, observe=observe)[self.graph.output]

    def run(
        self,
        values: Values,
        start: int = 0,
        stop: int | None = None,
        *,
        training: bool = False,
        observe: Observer | None = None,
        watch: ChannelMeans | None = None,
    ) -> Values:
        """From the values that the calls from `start` on need, to those that the calls from `stop` on need."""
        values, calls = dict(values), self.graph.calls
        for position in range(start, len(calls) if stop is None else stop):
            call, kernel = calls[position], self._kernels[position]
            inputs = [values[slot] for slot in call.inputs]
            mode = training if call.training is None else call.training
            if kernel:
                results = [kernel(inputs[0] if len(inputs) == 1 else inputs, mode)]
            else:
                results = _through_keras(call, inputs, mode)
            if observe and (replacement := observe(call.layer, results[0])) is not None:
                results[0] = replacement
            if watch:
                watch(position, results[0])
            values.update(zip(call.outputs, results, strict=True))
            for slot in call.inputs:
                if self.graph.last_use[slot] == position:
                    values.pop(slot, None)
        return values


def _through_keras(call: Call, inputs: list[Tensor], training: bool) -> list[Tensor]:
    if call.arguments is None:
        return [call.layer(inputs[0], training=training)]
    args, keywords = call.arguments.fill_in(dict(zip(map(id, call.arguments.keras_tensors), inputs, strict=True)))
    # Keras hands the mode on to a layer's own layers, even if its `call` does not take it.
    mode = {"training": training} if isinstance(call.layer, keras.Layer) else {}
    return keras.tree.flatten(call.layer(*args, **keywords | mode))
