"""Running an ONNX model. This imports neither torch nor Keras."""

import os
from collections.abc import Callable

import numpy as np
import onnxruntime
from joblib import cpu_count

from ..modalities.formats import Format
from .answers import Answers, Classify, joined

Predict = Callable[[np.ndarray], Answers]  # from what a saved model takes
_BATCH = 16


def onnx_predictor(content: bytes) -> Predict:
    """Return a function that runs an ONNX model on the processor."""
    options = onnxruntime.SessionOptions()
    threads = os.environ.get("OMP_NUM_THREADS", "")  # it heeds neither this nor a container's limit by itself
    options.intra_op_num_threads = int(threads) if threads.isdigit() else cpu_count()
    session = onnxruntime.InferenceSession(content, options, ["CPUExecutionProvider"])
    return lambda raw: Answers(*session.run(None, {"input": raw}))


def on_stored(predict: Predict, form: Format) -> Classify:
    """Return the same function for any number of stored samples, from one up."""
    return lambda stored: joined(predict(form.to_float(stored[i : i + _BATCH])) for i in range(0, len(stored), _BATCH))
