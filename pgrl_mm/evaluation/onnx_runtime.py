"""Running an ONNX model. This imports neither torch nor Keras."""

import os

import onnxruntime
from joblib import cpu_count

from .answers import Answers, Predict


def onnx_predictor(content: bytes) -> Predict:
    """Return a function that runs an ONNX model on the processor."""
    options = onnxruntime.SessionOptions()
    threads = os.environ.get("OMP_NUM_THREADS", "")  # it heeds neither this nor a container's limit by itself
    options.intra_op_num_threads = int(threads) if threads.isdigit() else cpu_count()
    session = onnxruntime.InferenceSession(content, options, ["CPUExecutionProvider"])
    return lambda raw: Answers(*session.run(None, {"input": raw}))
