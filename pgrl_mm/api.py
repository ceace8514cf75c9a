"""The public face of the workflows: `train`, `load` and `Run`."""

import os
from pathlib import Path
from typing import Any

from .data.sources.in_memory import is_in_memory
from .data.sources.lookup import SourceLike
from .errors import PgrlError
from .reporting.advice import advice_of, stamped
from .reporting.summary import summarize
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
            return for_a_notebook(repr(self), *filter(None, self.summary().splitlines()))
        except PgrlError:
            return None

    @property
    def classes(self) -> list[str]:
        """Class names, in the order of the model's outputs."""
        return self._stored.classes

    @property
    def metrics(self) -> dict[str, Any]:
        """The content of metrics.json, with the advice as it stands after any answers."""
        return stamped(self._stored.metrics, advice_of(self._stored))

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

    def predict(
        self, inputs: Any, *, top: int = 1, windows: bool = False, events: bool = False, device: str = "auto"
    ) -> list[dict[str, Any]]:
        """Classify files, folders or an array of samples, and return a row for each.

        A row has `path`, `label`, `confidence` and `flag`, which is empty, "unfamiliar", or a group such as "group 2".
        `top` adds `label_2`, `confidence_2` and so on. A long recording gets a row for each sound with `events`, or for
        each window with `windows`; these have `start` and `end` in seconds. `device` is "cpu", "cuda" or "mps".
        """
        from .workflows.predict import predict

        return predict(self._stored, inputs, top, windows, events, device)

    def evaluate(
        self,
        data: SourceLike | None = None,
        *,
        attack: str | None = None,
        target: str | None = None,
        attack_settings: dict[str, Any] | None = None,
        device: str = "auto",
    ) -> dict[str, Any]:
        """Return ACC, ASR and the other metrics, by default on the run's own test set and with its saved trigger."""
        from .training.process import generators_kept
        from .workflows.evaluate import evaluate_run

        with generators_kept():  # a new attack may train a network
            return evaluate_run(self._stored, data, attack, target, attack_settings, device=device)

    def trace(self, inputs: Any, out: PathLike, *, label: str | None = None, data: SourceLike | None = None) -> str:
        """Find the training samples that taught these inputs their answer. Returns the result in words.

        It writes trace.csv, decisions.json and trace.html into the new folder `out`, and changes nothing else.
        `label` stands in for the model's answers. `data` is needed if the run was trained on data in memory, or if
        its files have moved.
        """
        from .training.process import generators_kept
        from .workflows.trace import trace_run

        with generators_kept():
            return trace_run(self._stored, inputs, _path(out), None if label is None else str(label), data)

    def clean(
        self, out: PathLike, *, data: SourceLike | None = None, decisions: PathLike | None = None, force: bool = False
    ) -> str:
        """Copy the data without its suspects, obeying a decisions file. Returns what was done, in words.

        `data` is needed if the run was trained on data in memory, or if its files have moved. If the advice is `review`
        or `stop`, this raises `PgrlError`, unless the decisions settle the doubt or `force` is set.
        """
        from .workflows.clean import write_cleaned_copy

        answers = None if decisions is None else _path(decisions)
        return write_cleaned_copy(self._stored, _path(out), data, decisions=answers, force=force)

    def export(
        self,
        out: PathLike,
        *,
        format: str | None = None,
        flags: bool = False,
        quantize: str | None = None,
        max_loss: float | None = None,
        data: SourceLike | None = None,
        force: bool = False,
    ) -> Path:
        """Write and verify a `keras`, `onnx` or `torch` file, and return its path. `out` names the default format.

        `flags` adds the flags as a second output, which an ONNX file always has. `quantize="int8"` writes a smaller
        ONNX file, and refuses one that loses more than `max_loss` (0.01) on `data`, by default the run's test set.
        If the advice is `review` or `stop`, this raises `PgrlError` unless `force` is set.
        """
        from .workflows.export import export_run

        path = _path(out)
        export_run(
            self._stored, path, format, flags=flags, quantize=quantize, max_loss=max_loss, data=data, force=force
        )
        return path

    def report(self) -> Path:
        """Write report.html into the run folder."""
        from .workflows.review import report_run

        return report_run(self._stored)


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
    folder = None if out is None else _path(out)
    own_backbone = None if backbone is None or isinstance(backbone, str) else backbone
    sources = {"data": data, "trusted": trusted, "test": test}
    given = settings | sources | {"backbone": backbone if own_backbone is None else CUSTOM_BACKBONE}
    resolved = settings_for(folder, _path(config) if config else None, resume, given)
    arrays = {role: source for role, source in sources.items() if source is not None and is_in_memory(source)}
    reading = plan_reading(resolved, arrays)

    from .training.process import generators_kept

    with generators_kept():
        return Run(start(resolved, folder, resume=resume, reading=reading, own_backbone=own_backbone).path)


def load(path: PathLike) -> Run:
    """Open a finished run. This never executes code from the folder."""
    return Run(open_run(Path(path)).path)


def _path(path: PathLike) -> Path:
    return Path(path).expanduser()
