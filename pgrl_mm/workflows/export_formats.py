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

from ..backbones import BACKBONES
from ..backend import keras
from ..errors import PgrlError
from ..evaluation.answers import Answers, Predict
from ..evaluation.onnx_runtime import onnx_predictor
from ..networks.flags import Flagger
from ..runs.model_file import load_model
from ..runs.stored import StoredRun
from .export_graphs import exported_to_onnx, portable, torch_program, traced_to_onnx, with_flags

METADATA = "classifier.json"
TOLERANCE = 1e-4
MAX_ONNX_BYTES = 2_000_000_000  # of weights; the format ends at 2 GiB


def write_keras(run: StoredRun, flags: bool, metadata: dict[str, Any], path: Path) -> Predict:
    """Write a .keras file, and return a function that runs it."""
    with _converting(run, "keras") as copy:
        portable(with_flags(copy.model, copy.flags or Flagger()) if flags else copy.model).save(path)
        with zipfile.ZipFile(path, "a") as archive:
            archive.writestr(METADATA, json.dumps(metadata))
        written = load_model(path)
        return _checked(lambda raw: Answers(*keras.tree.flatten(written.predict_on_batch(raw))), copy, "keras")


def write_torch(run: StoredRun, flags: bool, metadata: dict[str, Any], path: Path) -> Predict:
    """Write a .pt2 file, and return a function that runs it."""
    with _converting(run, "torch") as copy:
        program = torch_program(with_flags(copy.model, copy.flags or Flagger()) if flags else copy.model)
        torch.export.save(program, buffer := io.BytesIO(), extra_files={METADATA: json.dumps(metadata)})
        path.write_bytes(buffer.getbuffer())
        written = torch.export.load(path).module()

        def predict(raw: np.ndarray) -> Answers:
            return Answers(*(part.numpy() for part in keras.tree.flatten(written(torch.from_numpy(raw)))))

        return _checked(predict, copy, "torch")


def to_onnx(run: StoredRun) -> bytes:
    """Return an ONNX model whose outputs are the probabilities and the flags."""
    with _converting(run, "onnx") as copy:
        if (size := 4 * copy.model.count_params()) > MAX_ONNX_BYTES:
            raise PgrlError(
                f"The weights take {size / 1e9:.1f} GB, and one ONNX file holds {MAX_ONNX_BYTES / 1e9:g} GB. "
                "Use --format torch or keras."
            )
        convert = traced_to_onnx if run.settings.backbone in BACKBONES else exported_to_onnx
        content = convert(copy.model, copy.flags or Flagger())
        _checked(onnx_predictor(content), copy, "onnx")
        return content


@torch.no_grad()
def _checked(predict: Predict, run: StoredRun, kind: str) -> Predict:
    """The probabilities must be Keras's own, and the flags those of `predict`, for one input and for several."""
    stored = _check_inputs(run)
    raw = run.form.to_float(stored)
    probabilities, flags = run.model(raw, training=False).numpy(), run.classifier(stored).flags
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
    real = [*run.review["samples"][:3], *run.review.get("asked", ())[:3]]  # suspects, if there are any
    return np.stack([*noise, *real[:3]])


@contextmanager
def _converting(run: StoredRun, kind: str) -> Iterator[StoredRun]:
    """Yields a private copy of the run, whose model is loaded on the processor.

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
            yield StoredRun(run.path)
    except (OSError, PgrlError):
        raise
    except Exception as error:
        cause = str(error).strip().partition("\n")[0][:200]
        raise PgrlError(f"{run.network} cannot be exported as {kind} ({cause}). Try another --format.") from error
    finally:
        logging.disable(before)
