"""Writing a model in each format. A writer returns a function that runs the file which it wrote."""

import io
import json
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..backend import keras, layers
from ..errors import PgrlError
from ..evaluation.answers import Answers
from ..evaluation.inference import split_at_features
from ..networks.flags import Flags
from ..networks.fused import FusedModel
from ..runs.model_file import load_model

METADATA = "classifier.json"
MAX_ONNX_BYTES = 2_000_000_000  # of weights; the format ends at 2 GiB
Predict = Callable[[np.ndarray], Answers]  # from what a saved model takes


def write_keras(model: Any, flags: Flags | None, metadata: dict[str, Any], path: Path) -> Predict:
    if flags is not None:
        body, head = split_at_features(model)
        head.name = "probabilities"
        probabilities = head(body.output)
        outputs = [probabilities, _flag_model(flags)([body.output, probabilities])]
        model = keras.Model(body.input, outputs, name=model.name)
    model.save(path)
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr(METADATA, json.dumps(metadata))
    written = load_model(path)
    return lambda raw: Answers(*keras.tree.flatten(written.predict_on_batch(raw)))


def write_torch(model: Any, flags: Flags | None, metadata: dict[str, Any], path: Path) -> Predict:
    buffer = io.BytesIO()
    torch.export.save(_trace(model, flags), buffer, extra_files={METADATA: json.dumps(metadata)})
    path.write_bytes(buffer.getbuffer())
    written = torch.export.load(path).module()
    return lambda raw: Answers(*(part.detach().numpy() for part in keras.tree.flatten(written(torch.from_numpy(raw)))))


def write_onnx(model: Any, flags: Flags | None, metadata: dict[str, Any], path: Path, int8: bool = False) -> Predict:
    import onnx
    import onnxruntime
    from onnxscript import optimizer

    from .export_int8 import store_weights_in_int8

    if (size := model.count_params() * (1 if int8 else 4)) > MAX_ONNX_BYTES:
        raise PgrlError(
            f"The weights take {size / 1e9:.1f} GB, and one ONNX file holds {MAX_ONNX_BYTES / 1e9:g} GB. "
            f"Use {'' if int8 else '--quantize int8, or '}--format torch or keras."
        )
    outputs = ["probabilities"] if flags is None else ["probabilities", "flags"]
    program = torch.onnx.export(_trace(model, flags), input_names=["input"], output_names=outputs, optimize=False)
    assert program is not None
    # Other tools look for weights among a node's direct inputs, so their reshaping is done now. The exporter's
    # whole optimiser is not used, since it takes small constants, such as a spectrogram's floor, for zero.
    optimizer.fold_constants(
        program.model,
        input_size_limit=MAX_ONNX_BYTES,
        output_size_limit=MAX_ONNX_BYTES,
        should_fold=lambda node: False if node.op_type == "Expand" else None,
    )
    optimizer.remove_unused_nodes(program.model)
    program.model.metadata_props.update({key: json.dumps(value) for key, value in metadata.items()})
    proto = program.model_proto
    del proto.graph.value_info[:]  # ONNX Runtime's quantiser transposes weights, and then trips over these shapes
    if int8:
        store_weights_in_int8(proto.graph)
    onnx.save(proto, path)  # the exporter's own `save` moves large weights to a second file
    session = onnxruntime.InferenceSession(path, providers=["CPUExecutionProvider"])
    return lambda raw: Answers(*session.run(None, {"input": raw}))


def update_onnx_metadata(path: Path, changes: dict[str, Any]) -> None:
    import onnx

    proto = onnx.load(path)
    for entry in proto.metadata_props:
        if entry.key in changes:
            entry.value = json.dumps(changes[entry.key])
    onnx.save(proto, path)


def _flag_model(flags: Flags) -> Any:
    """`Flags.of` in stock layers, from features and probabilities."""
    features, probabilities = (keras.Input((size,)) for size in flags.kernels.shape[1:])
    answers = keras.ops.argmax(probabilities, axis=1)
    numbers = keras.ops.zeros_like(answers)
    for group, label, kernel, bias in list(zip(*flags, strict=True))[::-1]:
        head = layers.Dense(len(bias), trainable=False)
        second = keras.ops.argmax(head(features), axis=1)
        head.set_weights([kernel, bias])
        rests = keras.ops.logical_and(keras.ops.equal(answers, int(label)), keras.ops.not_equal(second, int(label)))
        numbers = keras.ops.where(rests, int(group), numbers)
    return keras.Model([features, probabilities], numbers, name="flags")


class _Traceable(torch.nn.Module):
    def __init__(self, model: Any, flags: Flags | None) -> None:
        super().__init__()
        # Weights become constants of the traced graph, which then refers to no Keras object.
        for variable in model.variables:
            variable.value.requires_grad_(False)
        self._parts = [FusedModel(part) for part in ([model] if flags is None else split_at_features(model))]
        self._flag = None if flags is None else _flag_model(flags).call

    def forward(self, input: Tensor) -> Tensor | tuple[Tensor, Tensor]:
        if self._flag is None:
            return self._parts[0](input)
        features = self._parts[0](input)
        probabilities = self._parts[1](features)
        return probabilities, self._flag([features, probabilities])


def _trace(model: Any, flags: Flags | None) -> torch.export.ExportedProgram:
    example = torch.zeros(2, *model.input_shape[1:])
    batch = {0: torch.export.Dim("batch")}
    program = torch.export.export(_Traceable(model, flags).eval(), (example,), dynamic_shapes=(batch,), strict=False)
    for node in program.graph.nodes:
        node.meta.pop("stack_trace", None)  # it holds this machine's paths
    return program
