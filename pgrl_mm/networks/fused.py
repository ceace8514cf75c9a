"""Runs a Keras model's graph on torch's fused kernels.

Keras's batch norm is not fused on torch, and every layer call has a fixed cost. This walks the same graph
with the same variables, so the model itself stays stock. Anything unfamiliar runs through Keras.
The weights of frozen layers are read once, in the first pass. After changing them, make a new `FusedModel`.
"""

import math
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..backend import keras
from .graph import Call, Graph, is_stock
from .kernels import kernel_for

Observer = Callable[[Any, Tensor], None]  # is shown a layer and its output
Values = dict[int, Tensor]  # by slot
# A processor is several times faster on maps that stay in its caches and in the allocator's free lists.
_SLICE_VALUES = 3_000_000
# An accelerator only needs to hold them, with attention's scores, which on long clips are many times as large.
_ACCELERATOR_SLICE_VALUES = 32_000_000
_MOST_LANES = 8  # more would queue for the interpreter


class FusedModel:
    def __init__(self, model: Any) -> None:
        self.model, self.graph = model, Graph(model)
        self.frozen = self.graph.frozen_length()
        self._kernels = [kernel_for(call.layer) if call.is_simple else None for call in self.graph.calls]
        self._is_stock = all(is_stock(call.layer) for call in self.graph.calls)  # a custom layer may keep a state

    def __call__(self, x: Tensor, training: bool = False, observe: Observer | None = None) -> Tensor:
        """`observe` sees each layer's output, in nested models too, but not inside a subclassed model."""
        if observe or torch.jit.is_tracing():
            return self._walk({0: x}, range(len(self.graph.calls)), training, observe)[self.graph.output]
        return self.run({0: x}, training=training)[self.graph.output]

    def run(self, values: Values, start: int = 0, stop: int | None = None, *, training: bool = False) -> Values:
        """From the values that the calls from `start` on need, return those that the calls from `stop` on need."""
        stop = len(self.graph.calls) if stop is None else stop
        middle = min(max(start, self.frozen), stop)
        return self._in_slices(self._in_slices(values, range(start, middle), False), range(middle, stop), training)

    def _in_slices(self, values: Values, positions: range, training: bool) -> Values:
        """In training, batch norm needs the batch whole."""
        if not positions:
            return values
        first = next(iter(values.values()))
        allowed = _SLICE_VALUES if first.is_cpu else _ACCELERATOR_SLICE_VALUES
        size = max(1, allowed // self.graph.widest(positions, first[:1].numel()))
        walk = partial(self._walk, positions=positions, training=training)
        lanes = lanes_for(first) if positions.stop <= self.frozen and self._is_stock else 1
        if training or (len(first) <= size and lanes == 1) or not self.graph.keeps_batch_axis:
            return walk(values)
        if lanes > 1:  # equal slices, and as many for each lane
            size = math.ceil(len(first) / (lanes * math.ceil(len(first) / (lanes * size))))
        slices = ({slot: x[i : i + size] for slot, x in values.items()} for i in range(0, len(first), size))
        parts = side_by_side(walk, slices, lanes) if lanes > 1 else list(map(walk, slices))
        return {slot: torch.cat([part[slot] for part in parts]) for slot in parts[0]}

    def _walk(self, values: Values, positions: range, training: bool, observe: Observer | None = None) -> Values:
        values = dict(values)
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
            values.update(zip(call.outputs, results, strict=True))
            for slot in call.inputs:
                if self.graph.last_use[slot] == position:
                    values.pop(slot, None)
        return values


def lanes_for(batch: Tensor) -> int:
    """Return how many slices of this batch may pass through frozen layers side by side."""
    threads = torch.get_num_threads()
    return threads if batch.is_cpu and not torch.is_grad_enabled() and threads <= min(_MOST_LANES, len(batch)) else 1


def side_by_side(work: Callable[[Values], Values], slices: Iterable[Values], lanes: int) -> list[Values]:
    """Return the work on each slice, done on one core. No core then waits for another at the end of each operation."""
    threads, mixed = torch.get_num_threads(), torch.is_autocast_enabled("cpu")

    def in_a_lane(values: Values) -> Values:
        torch.set_num_threads(1)
        # Each thread has its own of these.
        with torch.no_grad(), keras.device("cpu"), torch.autocast("cpu", enabled=mixed, cache_enabled=False):
            return work(values)

    try:
        with ThreadPoolExecutor(lanes) as pool:
            return list(pool.map(in_a_lane, slices))
    finally:
        torch.set_num_threads(threads)


def _through_keras(call: Call, inputs: list[Tensor], training: bool) -> list[Tensor]:
    if call.arguments is None:
        return [call.layer(inputs[0], training=training)]
    given = iter(inputs)
    filled = [next(given) if isinstance(x, keras.KerasTensor) else x for x in keras.tree.flatten(call.arguments)]
    args, keywords = keras.tree.pack_sequence_as(call.arguments, filled)
    # Keras hands the mode on to a layer's own layers, even if its `call` does not take it.
    mode = {"training": training} if isinstance(call.layer, keras.Layer) else {}
    return keras.tree.flatten(call.layer(*args, **keywords | mode))
