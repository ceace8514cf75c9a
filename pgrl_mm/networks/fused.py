"""Runs a Keras model's graph on torch's fused kernels.

Keras's batch norm is not fused on torch, and every layer call has a fixed cost. This walks the same graph
with the same variables, so the model itself stays stock. Anything unfamiliar runs through Keras.
The weights of frozen layers are read once, in the first pass. After changing them, make a new `FusedModel`.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..backend import keras
from .graph import Call, Graph, is_stock
from .kernels import kernel_for
from .lanes import lanes_for, side_by_side

Observer = Callable[[Any, Tensor], None]  # is shown a layer and its output
Values = dict[int, Tensor]  # by slot
# A processor is several times faster on maps that stay in its caches and in the allocator's free lists.
_SLICE_VALUES = 3_000_000
# An accelerator only needs to hold them, with attention's scores, which on long clips are many times as large.
_ACCELERATOR_SLICE_VALUES = 32_000_000
_MANY_PLACES = 512


class FusedModel:
    def __init__(self, model: Any) -> None:
        self.model, self.graph = model, Graph(model)
        self.frozen = self.graph.frozen_length()
        self._kernels = [kernel_for(call.layer) if call.is_simple else None for call in self.graph.calls]
        self._is_stock = all(is_stock(call.layer) for call in self.graph.calls)  # a custom layer may keep a state

    def __call__(self, x: Tensor, training: bool = False, observe: Observer | None = None) -> Tensor:
        """`observe` sees each layer's output, in nested models too, but not inside a subclassed model."""
        if observe or torch.compiler.is_exporting():
            everything = range(len(self.graph.calls))
            return self._walk({0: x}, everything, training, observe)[0][self.graph.output]
        return self.run({0: x}, training=training)[0][self.graph.output]

    def run(
        self, values: Values, start: int = 0, stop: int | None = None, *, training: bool = False, means: bool = False
    ) -> tuple[Values, list[Tensor]]:
        """From the values that the calls from `start` on need, to those that the calls from `stop` on need.

        With `means`, the list holds the channel means of each of the graph's sampled layers on the way.
        """
        stop = len(self.graph.calls) if stop is None else stop
        middle = min(max(start, self.frozen), stop)
        values, lower = self._in_slices(values, range(start, middle), False, means)
        values, upper = self._in_slices(values, range(middle, stop), training, means)
        return values, lower + upper

    def _in_slices(self, values: Values, positions: range, training: bool, means: bool) -> tuple[Values, list[Tensor]]:
        """In training, batch norm needs the batch whole."""
        if not positions:
            return values, []
        first = next(iter(values.values()))
        allowed = _SLICE_VALUES if first.is_cpu else _ACCELERATOR_SLICE_VALUES
        size = max(1, allowed // self.graph.widest(positions, first[:1].numel()))
        walk = partial(self._walk, positions=positions, training=training, means=means)
        lanes = lanes_for(first) if positions.stop <= self.frozen and self._is_stock else 1
        if training or (len(first) <= size and lanes == 1) or not self.graph.keeps_batch_axis:
            return walk(values)
        if lanes > 1:  # equal slices, and as many for each lane
            size = math.ceil(len(first) / (lanes * math.ceil(len(first) / (lanes * size))))
        slices = ({slot: x[i : i + size] for slot, x in values.items()} for i in range(0, len(first), size))
        parts, found = zip(*(side_by_side(walk, slices, lanes) if lanes > 1 else map(walk, slices)), strict=True)
        joined = {slot: torch.cat([part[slot] for part in parts]) for slot in parts[0]}
        return joined, [torch.cat(layer) for layer in zip(*found, strict=True)]

    def _walk(
        self,
        values: Values,
        positions: range,
        training: bool,
        observe: Observer | None = None,
        means: bool = False,
    ) -> tuple[Values, list[Tensor]]:
        values, found = dict(values), []
        for position in positions:
            call, kernel = self.graph.calls[position], self._kernels[position]
            inputs = [values[slot] for slot in call.inputs]
            mode = training if call.training is None else call.training
            if kernel:
                results = [kernel(inputs[0] if len(inputs) == 1 else inputs, mode)]
            else:
                results = _through_keras(call, inputs, mode)
            if observe:
                observe(call.layer, results[0])
            if means and position in self.graph.sampled:
                found.append(_channel_means(results[0]))
            values.update(zip(call.outputs, results, strict=True))
            for slot in call.inputs:
                if self.graph.last_use[slot] == position:
                    values.pop(slot, None)
        return values, found


def _channel_means(maps: Tensor) -> Tensor:
    places = maps.flatten(1, -2)
    # torch's mean first copies bfloat16 to float32, which on large maps takes longer than making them.
    return places.sum(dim=1).float() / places.shape[1] if places.shape[1] > _MANY_PLACES else places.mean(dim=1).float()


def _through_keras(call: Call, inputs: list[Tensor], training: bool) -> list[Tensor]:
    if call.arguments is None:
        return [call.layer(inputs[0], training=training)]
    given = iter(inputs)
    filled = [next(given) if isinstance(x, keras.KerasTensor) else x for x in keras.tree.flatten(call.arguments)]
    args, keywords = keras.tree.pack_sequence_as(call.arguments, filled)
    # Keras hands the mode on to a layer's own layers, even if its `call` does not take it.
    mode = {"training": training} if isinstance(call.layer, keras.Layer) else {}
    return keras.tree.flatten(call.layer(*args, **keywords | mode))
