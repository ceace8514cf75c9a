"""The public face of the workflows: `train`, `load` and `Run`."""

import os
from pathlib import Path
from typing import Any

from .data.sources.in_memory import is_in_memory
from .data.sources.lookup import SourceLike
from .errors import PgrlError
from .reporting.advice import advice_of
from .reporting.scores import describe_flags, describe_weak_classes
from .reporting.summary import describe_model, summarize
from .runs.stored import StoredRun, open_run
from .settings import CUSTOM_BACKBONE
from .text import for_a_notebook
from .workflows.configure import settings_for
from .workflows.train.start import plan_reading, start

PathLike = str | os.PathLike[str]


class Run:
    """A run folder. Get one from `pgrl_mm.train` or `pgrl_mm.load`; its parts are read on first use."""

    def __init__(self, path: PathLike) -> None:
        self._stored = StoredRun(Path(path))
        self.path = self._stored.path

    def __repr__(self) -> str:
        return f"Run({str(self.path)!r})"

    def _repr_html_(self) -> str | None:
        """For notebooks, which fall back on `repr` for a run that cannot be read."""
        try:
            run, metrics = self._stored, self.metrics
            facts = f"{len(run.classes):,} classes, backbone {run.settings.backbone}, defence {run.settings.defense}."
            lines = [str(advice_of(run)), *describe_model(metrics), *describe_weak_classes(metrics)]
        except PgrlError:
            return None
        return for_a_notebook(repr(self), facts, *lines, *describe_flags(metrics))

    @property
    def classes(self) -> list[str]:
        """Class names, in the order of the model's outputs."""
        return self._stored.classes

    @property
    def metrics(self) -> dict[str, Any]:
        """The content of metrics.json."""
        return self._stored.metrics

    @property
    def suspects(self) -> list[dict[str, Any]]:
        """The rows of suspects.csv: every training sample, most suspicious first."""
        return self._stored.suspects

    @property
    def model(self) -> Any:
        """The Keras model, from raw pixels or a raw waveform to class probabilities."""
        return self._stored.model

    def summary(self) -> str:
        """The result in plain words."""
        return summarize(self._stored)

    def predict(self, inputs: Any, *, top: int = 1, windows: bool = False) -> list[dict[str, Any]]:
        """Classify files, folders or an array of samples.

        Each row has `path`, `label`, `confidence` and `flag`: empty, or the kept group on which the answer rests.
        `top` adds `label_2`, `confidence_2` and so on. With `windows`, a recording gets a row for each window,
        with its `start` and `end` in seconds.
        """
        from .workflows.predict import predict

        return predict(self._stored, inputs, top, windows)

    def evaluate(
        self,
        data: SourceLike | None = None,
        *,
        attack: str | None = None,
        target: str | None = None,
        attack_settings: dict[str, Any] | None = None,
    ) -> dict[str, Any]:
        """ACC and ASR, by default on the run's own test set and with its own saved trigger."""
        from .workflows.evaluate import evaluate_run

        return evaluate_run(self._stored, data, attack, target, attack_settings)

    def trace(self, inputs: Any, out: PathLike, *, label: str | None = None, data: SourceLike | None = None) -> str:
        """Find the training samples that taught these inputs their answer. Returns the result in words.

        It writes trace.csv, decisions.json and trace.html into the new folder `out`, and changes nothing else.
        `label` stands in for the model's answers. `data` is needed if the run was trained on data in memory, or if
        its files have moved.
        """
        from .workflows.trace import trace_run

        return trace_run(self._stored, inputs, Path(out), None if label is None else str(label), data)

    def clean(self, out: PathLike, *, data: SourceLike | None = None, decisions: PathLike | None = None) -> str:
        """Copy the data without its suspects, obeying a decisions file. Returns what was done, in words.

        `data` is needed if the run was trained on data in memory, or if its files have moved.
        """
        from .workflows.clean import write_cleaned_copy

        return write_cleaned_copy(
            self._stored, Path(out), data, decisions=None if decisions is None else Path(decisions)
        )

    def export(
        self,
        out: PathLike,
        *,
        format: str | None = None,
        flags: bool = False,
        quantize: str | None = None,
        max_loss: float | None = None,
        data: SourceLike | None = None,
    ) -> Path:
        """Write and verify a `keras`, `onnx` or `torch` file. The format defaults to the one `out` names.

        `flags` adds the flags as a second output. `quantize="int8"` writes a smaller ONNX file, and refuses one that
        loses more than `max_loss` (0.01) on `data`, which is by default the run's own test set.
        """
        from .workflows.export import export_run

        return export_run(
            self._stored, Path(out), format, flags=flags, quantize=quantize, max_loss=max_loss, data=data
        ).path

    def report(self) -> Path:
        """Write report.html into the run folder."""
        from .reporting.report import write_report

        return write_report(self._stored)


def train(
    data: SourceLike | None = None,
    *,
    trusted: SourceLike | None = None,
    test: SourceLike | None = None,
    backbone: Any = None,
    out: PathLike | None = None,
    config: PathLike | None = None,
    resume: bool = False,
    **settings: Any,
) -> Run:
    """Train a classifier under a defence, write its run folder, and return the run.

    `data`, `trusted` and `test` are each a path, a public set's name, a pair (samples, labels) whose samples are
    arrays or paths, or an indexable data set of (sample, label) pairs or of dicts.
    `backbone` is a name, a Keras model, or a function that applies Keras layers to its argument.
    Other keywords are the settings of docs/settings.md, such as `defense`, `decisions`, `epochs` and `seed`;
    they override those in the TOML file `config`. Raises `PgrlError` on bad input.
    """
    folder = None if out is None else Path(out).expanduser()
    own_backbone = None if backbone is None or isinstance(backbone, str) else backbone
    sources = {"data": data, "trusted": trusted, "test": test}
    given = settings | sources | {"backbone": backbone if own_backbone is None else CUSTOM_BACKBONE}
    resolved = settings_for(folder, Path(config) if config else None, resume, given)
    arrays = {role: source for role, source in sources.items() if source is not None and is_in_memory(source)}
    reading = plan_reading(resolved, arrays)
    return Run(start(resolved, folder, resume=resume, reading=reading, own_backbone=own_backbone).path)


def load(path: PathLike) -> Run:
    """Open a finished run. This never executes code from the folder."""
    return Run(open_run(Path(path)).path)
