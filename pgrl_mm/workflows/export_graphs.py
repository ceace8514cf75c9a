"""The graphs that are exported: a Keras model with its flags, a torch program and an ONNX model."""

import io
from operator import attrgetter
from typing import Any

import torch
from torch import Tensor, fx
from torch.export import ExportedProgram

from ..backend import keras, layers
from ..evaluation.inference import split_at_features
from ..networks.flags import UNFAMILIAR, Flagger
from ..networks.fused import FusedModel
from ..networks.graph import layers_in

_ONNX: dict[str, Any] = {"input_names": ["input"], "output_names": ["probabilities", "flags"], "opset_version": 18}
_ONNX_FILE_VERSION = 8  # the earliest that holds this opset; a runtime refuses any that is later than itself
_CASTS = (torch.ops.aten.to.dtype, torch.ops.aten.to.device, torch.ops.aten.to.dtype_layout)


def portable(model: Any) -> Any:
    """Return the model with fixed matrices for any bicubic `Resizing`, which differs between Keras's backends."""

    def call(layer: Any, *args: Any, **kwargs: Any) -> Any:
        if not _is_bicubic(layer):
            return layer(*args, **kwargs)
        (x,) = args
        for equation, axis, side in (("bhwc,hy->bywc", 1, layer.height), ("bhwc,wx->bhxc", 2, layer.width)):
            identity, shape = torch.eye(x.shape[axis])[:, :, None], [*x.shape[1:axis], side, *x.shape[axis + 1 :]]
            matrix = keras.ops.image.resize(identity, (len(identity), side), "bicubic", layer.antialias)[:, :, 0]
            x = _filled(layers.EinsumDense(equation, shape, name=f"{layer.name}_{axis}"), x, matrix)
        return x

    if not any(map(_is_bicubic, layers_in(model))):
        return model
    return keras.models.clone_model(model, clone_function=lambda layer: layer, call_function=call, recursive=True)


def _is_bicubic(layer: Any) -> bool:
    plain = isinstance(layer, layers.Resizing) and not (layer.crop_to_aspect_ratio or layer.pad_to_aspect_ratio)
    return plain and layer.interpolation == "bicubic"


def with_flags(model: Any, flagger: Flagger) -> Any:
    """Return the model with `Flagger.of`, in stock layers, as its second output."""
    body, head = split_at_features(model)
    return keras.Model(body.input, _with_flags(head, flagger)(body.output), name=model.name)


def _with_flags(head: Any, flagger: Flagger) -> Any:
    ops, features = keras.ops, keras.Input(head.input_shape[1:])
    probabilities = head(features)
    answers = ops.argmax(probabilities, axis=1)
    flags = ops.zeros_like(answers)
    for group, label, kernel, bias in list(zip(*flagger.heads or (), strict=True))[::-1]:
        second = ops.argmax(_filled(layers.Dense(len(bias)), features, kernel, bias), axis=1)
        rests = ops.logical_and(ops.equal(answers, int(label)), ops.not_equal(second, int(label)))
        flags = ops.where(rests, int(group), flags)
    if flagger.familiarity:
        mean, scale, axes, anchors, bars = flagger.familiarity
        scaled = layers.Rescaling(scale.tolist())(layers.Rescaling(1.0, (-mean).tolist())(features))
        distance = _squares(scaled) - _squares(_times(scaled, axes))
        flags = ops.where(ops.greater(distance, float(bars[0])), UNFAMILIAR, flags)
        if anchors.size:
            top = features[:, : len(anchors)]
            nearest = ops.max(_times(top, anchors), axis=1) / ops.sqrt(_squares(top) + 1e-12)
            flags = ops.where(ops.less(nearest, float(1 - bars[1])), UNFAMILIAR, flags)
    return keras.Model(features, [probabilities, flags], name="probabilities_and_flags")


def _squares(x: Any) -> Any:
    return keras.ops.sum(keras.ops.square(x), axis=1)


def _times(x: Any, matrix: Any) -> Any:
    return _filled(layers.Dense(matrix.shape[1], use_bias=False), x, matrix)


def _filled(layer: Any, x: Any, *weights: Any) -> Any:
    output = layer(x)
    layer.set_weights(weights)
    return output


def traced_to_onnx(model: Any, flagger: Flagger) -> bytes:
    """Return one of our networks, with its flags, as ONNX.

    This is torch's older exporter, which Keras uses too. It takes a tenth of the time, but fails on some layers.
    """
    axes = {name: {0: "batch"} for name in _ONNX["input_names"] + _ONNX["output_names"]}
    example, file = torch.zeros(2, *model.input_shape[1:]), io.BytesIO()
    torch.onnx.export(_Fused(model, flagger), (example,), file, dynamic_axes=axes, dynamo=False, **_ONNX)  # type: ignore[arg-type]
    return file.getvalue()


def exported_to_onnx(model: Any, flagger: Flagger) -> bytes:
    """Return a model of any layers, with its flags, as ONNX."""
    # The optimiser takes small constants, such as a spectrogram's floor, for zero.
    program = torch.onnx.export(torch_program(with_flags(model, flagger)), optimize=False, **_ONNX)
    assert program is not None
    program.model.ir_version = _ONNX_FILE_VERSION
    proto = program.model_proto
    del proto.graph.value_info[:]  # ONNX Runtime's quantiser transposes weights, and then trips over these shapes
    return proto.SerializeToString()


class _Fused(torch.nn.Module):
    """The model on the fused path, since the tracer fails on Keras's own layer normalisation."""

    def __init__(self, model: Any, flagger: Flagger) -> None:
        super().__init__()
        body, head = split_at_features(model)
        head = _with_flags(head, flagger)
        # Parameters become the file's initialisers. Keras's own list of them loses one of two layers with one name.
        self.weights = torch.nn.ParameterList(variable.value for variable in body.weights + head.weights)
        self._body, self._head = FusedModel(body), head.call

    def forward(self, input: Tensor) -> list[Tensor]:
        return self._head(self._body(input), training=False)


class _ForTorch(torch.nn.Module):
    def __init__(self, model: Any) -> None:
        super().__init__()
        # Weights become constants of the traced graph, which then refers to no Keras object.
        for variable in model.variables:
            variable.value.requires_grad_(False)
        self._call = model.call

    def forward(self, input: Tensor) -> Tensor | tuple[Tensor, ...]:
        outputs = self._call(input, training=False)
        return tuple(outputs) if isinstance(outputs, list) else outputs


def torch_program(model: Any) -> ExportedProgram:
    """Return a Keras model as a program for any batch size and device. The model can no longer be trained.

    Every tensor that does not depend on the input becomes a buffer, which `.to(device)` moves.
    """
    example = torch.zeros(2, *model.input_shape[1:])
    module, known = _export(_ForTorch(model).eval(), example).module(check_guards=False), dict[fx.Node, Any]()
    _drop_devices(module.graph)
    for node in module.graph.nodes:
        if node.op == "get_attr":
            known[node] = attrgetter(node.target)(module)
        elif node.op == "call_function" and all(source in known for source in node.all_input_nodes):
            args, kwargs = fx.map_arg((node.args, node.kwargs), known.__getitem__)
            known[node] = node.target(*args, **kwargs)
    graph, buffers = module.graph, torch.nn.Module()
    for number, (node, value) in enumerate(reversed(known.items())):
        if node.users:
            buffers.register_buffer(f"weight_{number}", value.detach().contiguous())
            with graph.inserting_before(node):
                node.replace_all_uses_with(graph.create_node("get_attr", f"weight_{number}"))
        graph.erase_node(node)
    return _export(fx.GraphModule(buffers, graph), example)


def _drop_devices(graph: fx.Graph) -> None:
    """Keras sends every value to the device again. These steps are most of the graph, and tie it to the processor."""
    for node in list(graph.nodes):
        if node.target is torch.ops.aten._assert_tensor_metadata.default:  # noqa: SLF001
            graph.erase_node(node)
        elif node.target in _CASTS:
            source, wanted = node.args[0], node.meta["val"].dtype
            node.target, node.args, node.kwargs = torch.ops.aten.to.dtype, (source, wanted), {}
            if source.meta["val"].dtype == wanted:
                node.replace_all_uses_with(source, lambda user: user.op != "output")
    graph.eliminate_dead_code()


def _export(module: torch.nn.Module, example: Tensor) -> ExportedProgram:
    program = torch.export.export(module, (example,), dynamic_shapes=({0: torch.export.Dim("batch")},), strict=False)
    for node in program.graph.nodes:
        node.meta.pop("stack_trace", None)  # it holds this machine's paths
    return program
