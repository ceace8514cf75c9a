"""Converting a run's model to each format, and checking that the result answers as the model does."""

import io
import json
import logging
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..backend import keras
from ..errors import PgrlError
from ..evaluation.answers import Answers
from ..evaluation.inference import Classifier
from ..evaluation.onnx_runtime import Predict, onnx_predictor
from ..networks.flags import Flagger
from ..runs import folder as files
from ..runs.model_file import load_model
from ..runs.stored import StoredRun
from .export_graphs import movable, portable, traced, with_flags

METADATA = "classifier.json"
TOLERANCE = 1e-4
MAX_ONNX_BYTES = 2_000_000_000  # of weights; the format ends at 2 GiB
OPSET = 18
_ONNX_FILE_VERSION = 8  # the earliest that holds OPSET; a runtime refuses any that is later than itself


def write_keras(run: StoredRun, flags: bool, metadata: dict[str, Any], path: Path) -> Predict:
    """Write a .keras file, and return a function that runs it."""
    with _converting(run, "keras") as model:
        portable(with_flags(model, run.flags or Flagger()) if flags else model).save(path)
        with zipfile.ZipFile(path, "a") as archive:
            archive.writestr(METADATA, json.dumps(metadata))
        written = load_model(path)
        return _checked(lambda raw: Answers(*keras.tree.flatten(written.predict_on_batch(raw))), run, model, "keras")


def write_torch(run: StoredRun, flags: bool, metadata: dict[str, Any], path: Path) -> Predict:
    """Write a .pt2 file, and return a function that runs it."""
    with _converting(run, "torch") as model:
        program, buffer = movable(traced(with_flags(model, run.flags or Flagger()) if flags else model)), io.BytesIO()
        torch.export.save(program, buffer, extra_files={METADATA: json.dumps(metadata)})
        path.write_bytes(buffer.getbuffer())
        written = torch.export.load(path).module()

        def predict(raw: np.ndarray) -> Answers:
            return Answers(*(part.numpy() for part in keras.tree.flatten(written(torch.from_numpy(raw)))))

        return _checked(predict, run, model, "torch")


def to_onnx(run: StoredRun, int8: bool = False) -> Any:
    """Return an ONNX model whose outputs are the probabilities and the flags. One in int8 is not checked here."""
    from onnxscript import optimizer

    from .export_int8 import store_weights_in_int8

    with _converting(run, "onnx") as model:
        if (size := model.count_params() * (1 if int8 else 4)) > MAX_ONNX_BYTES:
            raise PgrlError(
                f"The weights take {size / 1e9:.1f} GB, and one ONNX file holds {MAX_ONNX_BYTES / 1e9:g} GB. "
                f"Use {'' if int8 else '--quantize int8, or '}--format torch or keras."
            )
        program = torch.onnx.export(
            traced(with_flags(model, run.flags or Flagger())),
            input_names=["input"],
            output_names=["probabilities", "flags"],
            opset_version=OPSET,
            optimize=False,  # the whole optimiser takes small constants, such as a spectrogram's floor, for zero
        )
        assert program is not None
        # Other tools look for weights among a node's direct inputs, so their reshaping is done now.
        optimizer.fold_constants(
            program.model,
            input_size_limit=MAX_ONNX_BYTES,
            output_size_limit=MAX_ONNX_BYTES,
            should_fold=lambda node: False if node.op_type == "Expand" else None,
        )
        optimizer.remove_unused_nodes(program.model)
        program.model.ir_version = _ONNX_FILE_VERSION
        proto = program.model_proto
        del proto.graph.value_info[:]  # ONNX Runtime's quantiser transposes weights, and then trips over these shapes
        if int8:
            store_weights_in_int8(proto.graph)
        else:
            _checked(onnx_predictor(proto.SerializeToString()), run, model, "onnx")
        return proto


@torch.no_grad()
def _checked(predict: Predict, run: StoredRun, model: Any, kind: str) -> Predict:
    """The probabilities must be Keras's own, and the flags those of `predict`, for one input and for several."""
    stored = _check_inputs(run)
    raw = run.form.to_float(stored)
    probabilities = model(raw, training=False).numpy()
    flags = Classifier(model, run.form, run.flags)(stored).flags if run.flags else None
    for count in (1, len(raw)):
        found, fault = predict(raw[:count]), None
        if not (gap := np.abs(found.probabilities - probabilities[:count]).max()) <= TOLERANCE:
            fault = f"by {gap:.1e}, above {TOLERANCE:.0e}"
        elif found.flags is not None and flags is not None and np.any(found.flags != flags[:count]):
            fault = "in its flags"
        if fault:
            raise PgrlError(
                f"The {kind} file differs from the trained model {fault}, so it was not kept. Try another --format."
            )
    return predict


def _check_inputs(run: StoredRun) -> np.ndarray:
    """Real samples that the run keeps, and noise from faint to loud."""
    limits, rng = np.iinfo(run.form.dtype), np.random.default_rng(0)
    middle, reach = (limits.min + limits.max) / 2, (limits.max - limits.min) / 2
    noise = [middle + reach * level * rng.uniform(-1, 1, run.form.shape) for level in (0.003, 0.05, 1)]
    return np.concatenate([noise, run.review["samples"][:3]])


@contextmanager
def _converting(run: StoredRun, kind: str) -> Iterator[Any]:
    """Yields a private copy of the model, on the processor.

    The exporters narrate every step, dump whole graphs, and raise many kinds for a layer that they cannot trace.
    """
    before = logging.root.manager.disable
    logging.disable(logging.ERROR)
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            redirect_stdout(io.StringIO()),
            redirect_stderr(io.StringIO()),
            keras.device("cpu"),
        ):
            yield load_model(run.path / files.MODEL)
    except (OSError, PgrlError):
        raise
    except Exception as error:
        cause = str(error).strip().partition("\n")[0][:200]
        raise PgrlError(
            f"The backbone {run.network} cannot be exported as {kind} ({cause}). Use --format keras."
        ) from error
    finally:
        logging.disable(before)
