"""A Keras model as a flat list of layer calls, with nested models opened up."""

import inspect
import math
from dataclasses import dataclass
from functools import cached_property
from itertools import count
from typing import Any

import numpy as np

from ..backend import keras, layers

_ACTIVATIONS = (layers.ReLU, layers.LeakyReLU, layers.Activation, layers.LayerNormalization, layers.RNN)
_SAMPLED_LAYERS = 8
Arguments = tuple[tuple[Any, ...], dict[str, Any]]  # by position and by keyword, with symbolic tensors


@dataclass(frozen=True)
class Call:
    """One use of a layer. Values are known by the numbers of their slots."""

    layer: Any
    arguments: Arguments | None  # None for a model that is called whole
    inputs: list[int]
    outputs: list[int]
    shape: tuple[int, ...]  # of the first output, without the batch axis
    training: bool | None  # the mode, if the model's author fixed it

    @property
    def is_simple(self) -> bool:
        """It takes tensors alone, and gives one."""
        return self.arguments is not None and _only_tensors(*self.arguments) and len(self.outputs) == 1

    @property
    def is_activation(self) -> bool:
        function = getattr(getattr(self.layer, "activation", None), "__name__", "linear")
        return len(self.shape) > 1 and (isinstance(self.layer, _ACTIVATIONS) or function != "linear")

    @property
    def is_fixed(self) -> bool:
        """Its output depends on its input alone, all through training."""
        parts = layers_in(self.layer)
        if any(part.trainable_weights or part.activity_regularizer for part in parts):
            return False
        return self.training is False or not any(map(_depends_on_mode, parts))


class Graph:
    """Slot 0 holds the input."""

    def __init__(self, model: Any) -> None:
        self.calls: list[Call] = []
        self.keeps_batch_axis = True  # every value has one row for each sample
        self._slots = count(1)
        if _has_graph(model) and len(model.inputs) == len(model.outputs) == 1:
            (self.output,) = self._add(model, [0], None)
        else:
            self.calls, self.output = [Call(model, None, [0], [1], (), None)], 1
        self.last_use = {slot: i for i, call in enumerate(self.calls) for slot in call.inputs}
        self.last_use[self.output] = len(self.calls)

    @cached_property
    def sampled(self) -> list[int]:
        """The positions of a few activation layers at every depth, with the first and the last."""
        found = [i for i, call in enumerate(self.calls) if call.is_activation]
        return [found[i] for i in np.linspace(0, len(found) - 1, min(_SAMPLED_LAYERS, len(found))).round().astype(int)]

    def widest(self, positions: range, input_size: int) -> int:
        """The most values that one of these calls gives for a sample. A model of free size gets a typical figure."""
        shapes = [self.calls[position].shape for position in positions]
        return max(math.prod(shape) if shape and None not in shape else 8 * input_size for shape in shapes)

    def narrows(self) -> list[int]:
        """The positions before which the rest of the network needs only the output of the call before."""
        found, needed_until = [], self.last_use.get(0, 0)
        for position, call in enumerate(self.calls, 1):
            if needed_until < position and len(call.outputs) == 1:
                found.append(position)
            needed_until = max(needed_until, *(self.last_use.get(slot, 0) for slot in call.outputs))
        return found

    def frozen_length(self) -> int:
        """How many of the first calls give one result that training never changes. 0 if they hold no kernel."""
        fixed = next((i for i, call in enumerate(self.calls) if not call.is_fixed), len(self.calls))
        length = max((position for position in self.narrows() if position <= fixed), default=0)
        return length if any(has_kernel(call.layer) for call in self.calls[:length]) else 0

    def _add(self, model: Any, inputs: list[int], training: bool | None) -> list[int]:
        """List the calls that Keras makes to clone the model, which is its public way to walk a graph."""
        starts = [keras.Input(batch_shape=x.shape, dtype=x.dtype) for x in model.inputs]
        slots = dict(zip(map(id, starts), inputs, strict=True))

        def record(layer: Any, *args: Any, **keywords: Any) -> Any:
            mode = training if keywords.get("training") is None else keywords["training"]
            taken = [slots[id(x)] for x in keras.tree.flatten((args, keywords)) if isinstance(x, keras.KerasTensor)]
            outputs = keras.tree.flatten(result := layer(*args, **keywords))
            if _has_graph(layer) and _only_tensors(args, keywords):
                given = self._add(layer, taken, mode)
            else:
                given = [next(self._slots) for _ in outputs]
                self.calls.append(Call(layer, (args, keywords), taken, given, outputs[0].shape[1:], mode))
            self.keeps_batch_axis &= all(x.shape[:1] == (None,) for x in outputs)
            slots.update(zip(map(id, outputs), given, strict=True))
            return result

        functional = keras.Model(model.inputs, model.outputs) if isinstance(model, keras.Sequential) else model
        given_input = keras.tree.pack_sequence_as(functional.input, starts)
        clone = keras.models.clone_model(functional, given_input, lambda layer: layer, record)
        return [slots[id(x)] for x in clone.outputs]


def layers_in(operation: Any) -> list[Any]:
    """A layer and all that it holds, each once. An operation such as `x * 2` is no layer, and holds none."""
    found, waiting = {}, [operation]
    while waiting:
        if isinstance(layer := waiting.pop(), layers.Layer) and id(layer) not in found:
            found[id(layer)] = layer
            if isinstance(layer, keras.Model):
                waiting += layer.layers[::-1]
            else:  # torch knows the layers of a stock layer, but not those that a custom one keeps in a list
                waiting += layer.children() if is_stock(layer) else keras.tree.flatten(list(vars(layer).values()))
    return list(found.values())


def has_kernel(operation: Any) -> bool:
    """True of convolutions and dense layers, and of what holds them; not of normalisation."""
    return any(sum(n > 1 for n in weight.shape) > 1 for weight in getattr(operation, "weights", ()))


def is_stock(operation: Any) -> bool:
    return type(operation).__module__.startswith("keras.")


def _depends_on_mode(layer: Any) -> bool:
    if isinstance(layer, layers.BatchNormalization):
        return layer.trainable
    if isinstance(layer, keras.Model) and is_stock(layer):
        return False
    if isinstance(layer, layers.Dropout | layers.MultiHeadAttention):
        return bool(layer.rate if isinstance(layer, layers.Dropout) else layer.dropout)
    if isinstance(layer, layers.Dense | layers.EinsumDense | layers.Resizing):
        return False
    return "training" in inspect.signature(layer.call).parameters


def _has_graph(model: Any) -> bool:
    """Whether it is a stock model whose layers can be run one by one."""
    if not (isinstance(model, keras.Model) and is_stock(model) and hasattr(model, "inputs")):
        return False
    # Masks travel on the side of tensors, and only Keras passes them on.
    return not any(isinstance(layer, layers.Masking) for layer in model.layers)


def _only_tensors(args: tuple[Any, ...], keywords: dict[str, Any]) -> bool:
    others = [value for name, value in keywords.items() if name != "training"]
    tensors = all(isinstance(value, keras.KerasTensor) for value in keras.tree.flatten(args))
    return tensors and all(value is None for value in keras.tree.flatten(others))
