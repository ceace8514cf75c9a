"""An ONNX model with its weights stored in 8 bits, and what that loses on a test set.

Activations stay in floating point. So an answer depends neither on the processor nor on the rest of its batch, and
the few large activations of a transformer cost no precision.
"""

from typing import Any, NamedTuple

import numpy as np
import onnx
from onnx import helper, numpy_helper

from ..data.sources.lookup import SourceLike
from ..errors import PgrlError
from ..evaluation.answers import on_stored
from ..evaluation.metrics import model_metrics
from ..evaluation.onnx_runtime import onnx_predictor
from ..progress import log
from ..runs.stored import StoredRun
from .classifier import onnx_copy
from .evaluate import load_tests

MAX_LOSS = 0.01
_SMALLEST = 1024  # values; smaller tensors would save next to nothing
_LEVELS = 127


class Comparison(NamedTuple):
    """The metrics of each, on the same samples."""

    trained: dict[str, Any]
    exported: dict[str, Any]

    @property
    def loss(self) -> float:
        """The fall in accuracy or the rise in an attack's success, whichever is more."""
        rises = (after["asr"] - before["asr"] for before, after in self._attacks())
        return round(max([self.trained["acc"] - self.exported["acc"], *rises]), 9)

    def lines(self) -> list[str]:
        return [
            f"Accuracy (ACC): {self.exported['acc']:.1%} of {self.exported['acc_n']:,} test samples; "
            f"the trained model has {self.trained['acc']:.1%}.",
            f"Flagged: {self.exported['flagged']:.1%} of them; the trained model flags {self.trained['flagged']:.1%}.",
            *(
                f"Attack success (ASR): {after['asr']:.1%} of {after['asr_n']:,} inputs with the {after['attack']} "
                f"trigger; the trained model has {before['asr']:.1%}."
                for before, after in self._attacks()
            ),
        ]

    def _attacks(self) -> list[tuple[dict[str, Any], dict[str, Any]]]:
        pairs = zip(self.trained["attacks"], self.exported["attacks"], strict=True)
        return [(before, after) for before, after in pairs if before["asr"] is not None]


def in_int8(run: StoredRun, data: SourceLike | None, max_loss: float | None) -> tuple[bytes, Comparison | None]:
    """Return the model, and its figures if there is a test set. Raises PgrlError if it loses more than `max_loss`."""
    proto, allowed = onnx.load_from_string(exact := onnx_copy(run)), MAX_LOSS if max_loss is None else max_loss
    _store_weights_in_int8(proto.graph)
    small = proto.SerializeToString()
    try:
        if data is None and not run.record["samples"]["test"]:
            raise PgrlError("The run has no test set.")
        tests = load_tests(run, data)
    except PgrlError as error:
        if data is not None:
            raise
        if allowed < 1:
            cure = "Give labelled samples with --data, or accept any loss with --max-loss 1."
            raise PgrlError(f"A quantised file must be measured on a test set. {error} {cure}") from None
        log.warning("The run's test set is not at hand, so the accuracy of the quantised file is unknown.")
        return small, None
    log.warning("Measuring the quantised file on the test set.")
    both = (on_stored(onnx_predictor(content), run.form) for content in (exact, small))
    comparison = Comparison(*(model_metrics(each, run.classes, tests.ordinary, tests.triggered()) for each in both))
    if comparison.loss > allowed:
        raise PgrlError(
            f"The quantised file loses {comparison.loss:.3g}, above the allowed {allowed:g}, so it was not kept. "
            f"{' '.join(comparison.lines())} Raise --max-loss to accept that, or leave --quantize out."
        )
    return small, comparison


def _store_weights_in_int8(graph: onnx.GraphProto) -> None:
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
