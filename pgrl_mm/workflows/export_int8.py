"""An ONNX graph with its weights stored in 8 bits.

Activations stay in floating point. So an answer depends neither on the processor nor on the rest of its batch, and
the few large activations of a transformer cost no precision.
"""

import numpy as np
import onnx
from onnx import helper, numpy_helper

_SMALLEST = 1024  # values; smaller tensors would save next to nothing
_LEVELS = 127


def store_weights_in_int8(graph: onnx.GraphProto) -> None:
    """With a scale for each output channel. A runtime multiplies them out once, when it loads the file."""
    axes = {node.input[1]: axis for node in graph.node if (axis := _output_axis(node)) is not None}
    logarithms = {name for node in graph.node if node.op_type == "Log" for name in node.input}
    # Rounding a spectrogram's weights would leak loud bands into quiet ones, and rounding the flags' would move bars.
    rounded, restoring = _sources(graph, {graph.output[0].name}) - _sources(graph, logarithms), []
    for tensor in list(graph.initializer):
        name = tensor.name
        if name not in axes or name not in rounded or tensor.data_type != onnx.TensorProto.FLOAT:
            continue
        weights = numpy_helper.to_array(tensor)
        if weights.size < _SMALLEST:
            continue
        within_channel = tuple(np.delete(range(weights.ndim), axes[name]))
        scale = np.maximum(np.abs(weights).max(axis=within_channel, keepdims=True) / _LEVELS, np.finfo("f").tiny)
        tensor.CopyFrom(numpy_helper.from_array(np.rint(weights / scale).astype(np.int8), f"{name}_int8"))
        graph.initializer.append(numpy_helper.from_array(scale, f"{name}_scale"))
        restoring += [
            helper.make_node("Cast", [f"{name}_int8"], [f"{name}_levels"], to=onnx.TensorProto.FLOAT),
            helper.make_node("Mul", [f"{name}_levels", f"{name}_scale"], [name]),
        ]
    nodes = [*restoring, *graph.node]
    del graph.node[:]
    graph.node.extend(nodes)


def _output_axis(node: onnx.NodeProto) -> int | None:
    """Of the weights, which are the node's second input. None if it has none."""
    if node.op_type == "Gemm":
        return 0 if any(attribute.name == "transB" and attribute.i for attribute in node.attribute) else 1
    return {"Conv": 0, "MatMul": -1, "Einsum": -1}.get(node.op_type) if len(node.input) > 1 else None


def _sources(graph: onnx.GraphProto, results: set[str]) -> set[str]:
    """All the values that these results are made from."""
    values = set(results)
    for node in reversed(graph.node):
        if values.intersection(node.output):
            values.update(node.input)
    return values
