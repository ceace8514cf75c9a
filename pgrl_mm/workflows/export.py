"""`export`: the model as a file that needs none of this package."""

import io
import logging
import timeit
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from ..array_files import read_arrays
from ..backend import keras
from ..data.sources.lookup import SourceLike
from ..errors import PgrlError, suggest
from ..evaluation.answers import Answers
from ..evaluation.inference import Classifier
from ..files import atomic_path
from ..modalities.formats import Format
from ..networks.flags import Flags
from ..progress import log
from ..reporting.advice import REVIEW, STOP, advice_of
from ..reporting.verdict import verdict_label
from ..runs import folder as files
from ..runs.model_file import load_model
from ..runs.stored import StoredRun
from ..text import printable
from ..version import VERSION
from .export_formats import Predict, update_onnx_metadata, write_keras, write_onnx, write_torch
from .export_loss import Comparison, compare_on_tests, tests_for

TOLERANCE = 1e-4
SUFFIXES = {"keras": ".keras", "onnx": ".onnx", "torch": ".pt2"}
INT8 = "int8"
_WRITERS: dict[str, Callable[..., Predict]] = {"keras": write_keras, "onnx": write_onnx, "torch": write_torch}
_MEASURED = ("acc", "acc_n", "asr", "asr_n")
_TIMINGS = 5


class Exported(NamedTuple):
    path: Path
    seconds: float  # for one input
    quantized: bool
    comparison: Comparison | None

    def __str__(self) -> str:
        size, milliseconds = self.path.stat().st_size / 1e6, 1000 * self.seconds
        done = ", with its weights in 8 bits" if self.quantized else ", and checked it against the trained model"
        lines = [
            f"Wrote {self.path}{done}.",
            f"It has {size:,.{1 if size >= 1 else 2}f} MB, and one input takes "
            f"{milliseconds:,.{0 if milliseconds >= 10 else 2}f} ms on this processor.",
        ]
        return printable("\n".join([*lines, *(self.comparison.lines() if self.comparison else ())]))


def export_run(
    run: StoredRun,
    out: Path,
    kind: str | None,
    *,
    flags: bool = False,
    quantize: str | None = None,
    max_loss: float | None = None,
    data: SourceLike | None = None,
) -> Exported:
    kind = _choose_kind(out, kind)
    _check_quantization(kind, quantize, max_loss, data)
    if out.resolve() == (run.path / files.MODEL).resolve():
        raise PgrlError(f"{out} is the run's own model. Choose another --out.")
    if flags and run.flags is None:
        raise PgrlError(f"{run.why_no_flags()} Export it without --flags.")
    if (advice := advice_of(run)).word in (REVIEW, STOP):
        log.warning(printable(f"Warning: {advice}"))
    heads, comparison = run.flags if flags else None, None
    tests = tests_for(run, data, max_loss) if quantize else None
    metadata = describe_run(run) | {"quantization": quantize}
    with keras.device("cpu"), atomic_path(out) as scratch:
        model, stored = load_model(run.path / files.MODEL), _check_inputs(run)
        raw, expected = run.form.to_float(stored), _expected(model, run.form, heads, stored)
        write = partial(write_onnx, int8=True) if quantize else _WRITERS[kind]
        with _exporting(run, kind):
            predict = write(model, heads, metadata, scratch)
            results = [predict(raw[:n]) for n in (1, len(raw))]
        if not quantize:
            _require_agreement(kind, results, expected)
        else:
            comparison = compare_on_tests(run, predict, tests, max_loss) if tests else None
            update_onnx_metadata(scratch, {key: comparison and comparison.exported[key] for key in _MEASURED})
        seconds = float(np.median(timeit.repeat(lambda: predict(raw[:1]), number=1, repeat=_TIMINGS)))
    return Exported(out, seconds, bool(quantize), comparison)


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


def _check_inputs(run: StoredRun) -> np.ndarray:
    """Noise from faint to loud, and the real samples that the run keeps."""
    form = run.form
    limits = np.iinfo(form.dtype)
    middle, reach = (limits.min + limits.max) / 2, (limits.max - limits.min) / 2
    rng = np.random.default_rng(0)
    noise = [middle + reach * level * rng.uniform(-1, 1, form.shape) for level in np.geomspace(0.003, 1, 5)]
    return np.concatenate([noise, read_arrays(run.path / files.REVIEW)["samples"][:4]])


@torch.no_grad()
def _expected(model: Any, form: Format, flags: Flags | None, stored: np.ndarray) -> Answers:
    """The probabilities are Keras's own, so that they share no kernel of ours with the file."""
    probabilities = model(form.to_float(stored), training=False).numpy()
    return Answers(probabilities, None if flags is None else Classifier(model, form, flags)(stored).flags)


def _require_agreement(kind: str, results: list[Answers], expected: Answers) -> None:
    for probabilities, flags in results:
        rows, fault = slice(len(probabilities)), None
        if not (gap := np.abs(probabilities - expected.probabilities[rows]).max()) <= TOLERANCE:
            fault = f"by {gap:.1e}, above {TOLERANCE:.0e}"
        elif expected.flags is not None and np.any(flags != expected.flags[rows]):
            fault = "in its flags"
        if fault:
            raise PgrlError(
                f"The {kind} file differs from the trained model {fault}, so it was not kept. Try another --format."
            )


@contextmanager
def _exporting(run: StoredRun, kind: str) -> Iterator[None]:
    """The exporters narrate every step, dump whole graphs, and raise many kinds for a layer that they cannot trace."""
    before = logging.root.manager.disable
    logging.disable(logging.ERROR)
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            redirect_stdout(io.StringIO()),
            redirect_stderr(io.StringIO()),
        ):
            yield
    except (OSError, PgrlError):
        raise
    except Exception as error:
        cause = str(error).strip().partition("\n")[0][:200]
        raise PgrlError(
            f"The backbone {run.settings.backbone} cannot be exported as {kind} ({cause}). Use --format keras."
        ) from error
    finally:
        logging.disable(before)
