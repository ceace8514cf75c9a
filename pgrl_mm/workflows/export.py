"""`export`: the model as a file that needs none of this package."""

import json
import timeit
from pathlib import Path
from typing import Any

import numpy as np
import onnx

from ..data.sources.lookup import SourceLike
from ..errors import PgrlError, suggest
from ..evaluation.onnx_runtime import onnx_predictor
from ..files import atomic_path, write_json
from ..modalities.formats import Format
from ..networks.flags import UNFAMILIAR
from ..reporting.advice import advice_of, refuse_if_unfit
from ..runs import folder as files
from ..runs.stored import StoredRun
from ..text import printable
from ..version import VERSION
from .classifier import onnx_copy

SUFFIXES = {"keras": ".keras", "onnx": ".onnx", "torch": ".pt2"}
INT8 = "int8"
_MEASURED = ("acc", "acc_n", "asr", "asr_n")
_FLAGS = {"0": "none", str(UNFAMILIAR): "unfamiliar", "1 or more": "the group on which the answer rests"}


def export_run(
    run: StoredRun,
    out: Path,
    kind: str | None,
    *,
    flags: bool = False,
    quantize: str | None = None,
    max_loss: float | None = None,
    data: SourceLike | None = None,
    force: bool = False,
) -> str:
    """Write the model to `out`, and return what was measured, in words. Raises UnfitError unless `force` is set."""
    kind = _choose_kind(out, kind)
    _check_quantization(kind, quantize, max_loss, data)
    if out.resolve() == (run.path / files.MODEL).resolve():
        raise PgrlError(f"{out} is the run's own model. Choose another --out.")
    refuse_if_unfit(run, advice_of(run), force)
    metadata = describe_run(run) | {"quantization": quantize} | ({"flags": _FLAGS} if flags or kind == "onnx" else {})
    lines = []
    with atomic_path(out) as scratch:
        if kind != "onnx":
            from .export_formats import write_keras, write_torch

            predict = (write_keras if kind == "keras" else write_torch)(run, flags, metadata, scratch)
        else:
            if quantize:
                from .export_int8 import in_int8

                content, comparison = in_int8(run, data, max_loss)
                metadata |= {key: comparison and comparison.exported[key] for key in _MEASURED}
                lines += comparison.lines() if comparison else []
            else:
                content = onnx_copy(run)
            proto, predict = onnx.load_from_string(content), onnx_predictor(content)
            onnx.helper.set_model_props(proto, {key: json.dumps(value) for key, value in metadata.items()})
            scratch.write_bytes(proto.SerializeToString())
            write_json(out.with_name(f"{out.name}.json"), metadata)
            lines.append(f"Its classes, and how to prepare an input, are in {out}.json.")
    blank = np.zeros((1, *run.form.shape), np.float32)
    size, milliseconds = out.stat().st_size / 1e6, 1000 * min(timeit.repeat(lambda: predict(blank), number=1, repeat=3))
    done = "with its weights in 8 bits" if quantize else "and checked it against the trained model"
    cost = f"It has {size:,.2f} MB, and one input takes {milliseconds:,.1f} ms on this processor."
    return printable("\n".join([f"Wrote {out}, {done}.", cost, *lines]))


def _choose_kind(out: Path, kind: str | None) -> str:
    named = next((name for name, suffix in SUFFIXES.items() if suffix == out.suffix), None)
    kind = kind or named
    if kind is None:
        raise PgrlError(f"Give --format, or end {out.name} in {', '.join(SUFFIXES.values())}.")
    if kind not in SUFFIXES:
        raise PgrlError(f"Unknown format {kind!r}. {suggest(kind, SUFFIXES)}")
    if kind != named:
        raise PgrlError(f"A {kind} file must end in {SUFFIXES[kind]}, but --out is {out.name}.")
    return kind


def _check_quantization(kind: str, quantize: str | None, max_loss: float | None, data: SourceLike | None) -> None:
    if quantize is None and (max_loss is not None or data is not None):
        raise PgrlError(f"--max-loss and --data serve to measure a quantised file. Add --quantize {INT8}.")
    if quantize not in (None, INT8):
        raise PgrlError(f"Unknown quantisation {quantize!r}. The only one is {INT8!r}.")
    if quantize and kind != "onnx":
        raise PgrlError(f"Only an ONNX file can be quantised, not a {kind} file. End --out in .onnx.")
    if max_loss is not None and not (isinstance(max_loss, int | float) and 0 <= max_loss <= 1):
        raise PgrlError(f"--max-loss must be a share from 0 to 1, such as 0.02, but is {max_loss!r}.")


def describe_run(run: StoredRun) -> dict[str, Any]:
    """Return the metadata of the run's exports."""
    advice, grade = advice_of(run), (run.metrics["verdict"] or {}).get("grade")
    return {
        "classes": run.classes,
        **describe_input(run.form),
        "verdict": {"advice": advice.word, "reason": advice.reason, "grade": grade},
        "defense": run.settings.defense,
        **{key: run.metrics[key] for key in _MEASURED},
        "data_hash": run.record["data_hash"],
        "pgrl_mm_version": VERSION,
    }


def describe_input(form: Format) -> dict[str, Any]:
    """Return the part of the metadata that says how a file becomes the model's input."""
    return {
        "modality": form.modality,
        "input_shape": list(form.shape),
        "input_range": [-1, 1] if form.modality == "audio" else [0, 255],
        "sample_rate": getattr(form, "sample_rate", None),
        "preparation": [{"step": name, **step} for name, step in form.preparation().items()],
    }
