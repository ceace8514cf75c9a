"""`export`: the model as a file that needs none of this package."""

import json
import timeit
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..data.sources.lookup import SourceLike
from ..errors import PgrlError, suggest
from ..evaluation.onnx_runtime import Predict, onnx_predictor
from ..files import atomic_path, write_json
from ..modalities.formats import Format
from ..networks.flags import UNFAMILIAR
from ..reporting.advice import advice_of
from ..reporting.verdict import verdict_label
from ..runs import folder as files
from ..runs.stored import StoredRun
from ..text import printable
from ..version import VERSION
from .clearance import refuse_if_unfit
from .onnx_copy import onnx_copy

if TYPE_CHECKING:
    from .export_loss import Comparison

SUFFIXES = {"keras": ".keras", "onnx": ".onnx", "torch": ".pt2"}
INT8 = "int8"
_MEASURED = ("acc", "acc_n", "asr", "asr_n")
_FLAGS = {"0": "none", str(UNFAMILIAR): "unfamiliar", "1 or more": "the group on which the answer rests"}
_TIMINGS = 3


class Exported(NamedTuple):
    path: Path
    seconds: float  # for one input
    quantized: bool
    comparison: "Comparison | None"

    def __str__(self) -> str:
        size, milliseconds = self.path.stat().st_size / 1e6, 1000 * self.seconds
        done = ", with its weights in 8 bits" if self.quantized else ", and checked it against the trained model"
        lines = [
            f"Wrote {self.path}{done}.",
            f"It has {size:,.{1 if size >= 1 else 2}f} MB, and one input takes "
            f"{milliseconds:,.{0 if milliseconds >= 10 else 2}f} ms on this processor.",
            *(self.comparison.lines() if self.comparison else ()),
        ]
        if self.path.suffix == SUFFIXES["onnx"]:
            lines.append(f"Its classes, and how to prepare an input, are in {self.path}.json.")
        return printable("\n".join(lines))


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
) -> Exported:
    """Write the model to `out`, and return what was measured of the file. Raises UnfitError unless `force` is set."""
    kind = _choose_kind(out, kind)
    _check_quantization(kind, quantize, max_loss, data)
    if out.resolve() == (run.path / files.MODEL).resolve():
        raise PgrlError(f"{out} is the run's own model. Choose another --out.")
    refuse_if_unfit(run, advice_of(run), force)
    metadata = describe_run(run) | {"quantization": quantize} | ({"flags": _FLAGS} if flags or kind == "onnx" else {})
    comparison = None
    with atomic_path(out) as scratch:
        if kind != "onnx":
            from .export_formats import write_keras, write_torch

            predict = (write_keras if kind == "keras" else write_torch)(run, flags, metadata, scratch)
        else:
            content, comparison = _in_int8(run, data, max_loss) if quantize else (onnx_copy(run), None)
            metadata |= {key: comparison and comparison.exported[key] for key in _MEASURED if quantize}
            predict = _write_onnx(content, metadata, scratch)
            write_json(out.with_name(f"{out.name}.json"), metadata)
    blank = np.zeros((1, *run.form.shape), np.float32)
    seconds = min(timeit.repeat(lambda: predict(blank), number=1, repeat=_TIMINGS))
    return Exported(out, seconds, bool(quantize), comparison)


def _in_int8(run: StoredRun, data: SourceLike | None, max_loss: float | None) -> "tuple[bytes, Comparison | None]":
    from .export_formats import to_onnx
    from .export_loss import compare_on_tests, tests_for

    tests = tests_for(run, data, max_loss)
    content = to_onnx(run, int8=True).SerializeToString()
    return content, compare_on_tests(run, onnx_predictor(content), tests, max_loss) if tests else None


def _write_onnx(content: bytes, metadata: dict[str, Any], path: Path) -> Predict:
    import onnx

    proto = onnx.load_from_string(content)
    onnx.helper.set_model_props(proto, {key: json.dumps(value) for key, value in metadata.items()})
    path.write_bytes(content := proto.SerializeToString())
    return onnx_predictor(content)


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
    advice, verdict = advice_of(run), run.metrics["verdict"]
    grade = verdict and verdict_label(verdict | {"remains": False})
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
    return {
        "modality": form.modality,
        "input_shape": list(form.shape),
        "input_range": [-1, 1] if form.modality == "audio" else [0, 255],
        "sample_rate": getattr(form, "sample_rate", None),
        "preparation": [{"step": name, **step} for name, step in form.preparation().items()],
    }
