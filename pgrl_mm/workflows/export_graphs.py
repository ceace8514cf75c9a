"""The graphs that are exported: a Keras model with its flags, and a torch program that is free of Keras."""

from operator import attrgetter
from typing import Any

import torch
from torch import Tensor, fx
from torch.export import ExportedProgram

from ..backend import keras, layers
from ..evaluation.inference import split_at_features
from ..networks.flags import UNFAMILIAR, Flagger
from ..networks.graph import layers_in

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
    head.name = "probabilities"
    probabilities = head(body.output)
    flags = _flag_model(flagger, body.output_shape[-1], head.output_shape[-1])([body.output, probabilities])
    return keras.Model(body.input, [probabilities, flags], name=model.name)


def _flag_model(flagger: Flagger, width: int, classes: int) -> Any:
    ops, features, probabilities = keras.ops, keras.Input((width,)), keras.Input((classes,))
    answers = ops.argmax(probabilities, axis=1)
    flags = ops.zeros_like(answers)
    for group, label, kernel, bias in list(zip(*flagger.heads or (), strict=True))[::-1]:
        second = ops.argmax(_filled(layers.Dense(classes), features, kernel, bias), axis=1)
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
    return keras.Model([features, probabilities], flags, name="flags")


def _squares(x: Any) -> Any:
    return keras.ops.sum(keras.ops.square(x), axis=1)


def _times(x: Any, matrix: Any) -> Any:
    return _filled(layers.Dense(matrix.shape[1], use_bias=False), x, matrix)


def _filled(layer: Any, x: Any, *weights: Any) -> Any:
    output = layer(x)
    layer.set_weights(weights)
    return output


class _Traceable(torch.nn.Module):
    def __init__(self, model: Any) -> None:
        super().__init__()
        # Weights become constants of the traced graph, which then refers to no Keras object.
        for variable in model.variables:
            variable.value.requires_grad_(False)
        self._call = model.call

    def forward(self, input: Tensor) -> Tensor | tuple[Tensor, ...]:
        outputs = self._call(input, training=False)
        return tuple(outputs) if isinstance(outputs, list) else outputs


def traced(model: Any) -> ExportedProgram:
    """Return a Keras model as a torch program for any batch size. The model can no longer be trained."""
    program = _export(_Traceable(model).eval(), torch.zeros(2, *model.input_shape[1:]))
    # Keras sends every value to the device again. These steps are most of the graph, and tie it to the processor.
    for node in list(program.graph.nodes):
        if node.target is torch.ops.aten._assert_tensor_metadata.default:  # noqa: SLF001
            program.graph.erase_node(node)
        elif node.target in _CASTS:
            source, wanted = node.args[0], node.meta["val"].dtype
            node.target, node.args, node.kwargs = torch.ops.aten.to.dtype, (source, wanted), {}
            if source.meta["val"].dtype == wanted:
                node.replace_all_uses_with(source, lambda user: user.op != "output")
    program.graph.eliminate_dead_code()
    program.graph_module.recompile()
    return program


def movable(program: ExportedProgram) -> ExportedProgram:
    """Return the program with every tensor that does not depend on the input as a buffer, which `.to(device)` moves."""
    module, known = program.module(check_guards=False), dict[fx.Node, Any]()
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
    return _export(fx.GraphModule(buffers, graph), program.example_inputs[0][0])


def _export(module: torch.nn.Module, example: Tensor) -> ExportedProgram:
    program = torch.export.export(module, (example,), dynamic_shapes=({0: torch.export.Dim("batch")},), strict=False)
    for node in program.graph.nodes:
        node.meta.pop("stack_trace", None)  # it holds this machine's paths
    return program
