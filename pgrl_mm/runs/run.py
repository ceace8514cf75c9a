"""A finished run."""

import os
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..data.sources import SourceLike
from ..errors import PgrlError
from ..files import read_json
from ..modalities.formats import Format
from ..modalities.lookup import format_from_json
from ..settings import Settings
from . import folder as files
from .summary import summarize
from .suspect_table import read_suspects

if TYPE_CHECKING:
    from ..evaluation.inference import Classifier

PathLike = str | os.PathLike[str]


class Run:
    """A run folder. Get one from `pgrl_mm.train` or `pgrl_mm.load`; its parts are read on first use."""

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path).expanduser().absolute()

    def __repr__(self) -> str:
        return f"Run({str(self.path)!r})"

    @property
    def classes(self) -> list[str]:
        """Class names, in the order of the model's outputs."""
        return list(self._record["classes"])

    @cached_property
    def metrics(self) -> dict[str, Any]:
        """The content of metrics.json."""
        return read_json(self.path / files.METRICS)

    @property
    def suspects(self) -> list[dict[str, Any]]:
        """The rows of suspects.csv: every training sample, most suspicious first."""
        return read_suspects(self.path / files.SUSPECTS)

    @cached_property
    def model(self) -> Any:
        """The Keras model, from raw pixels or a raw waveform to class probabilities."""
        from .model_file import load_model

        return load_model(self.path / files.MODEL)

    def summary(self) -> str:
        """The result in plain words."""
        return summarize(self)

    def predict(self, inputs: Any) -> list[dict[str, Any]]:
        """Classify files, folders or an array of samples. Each row has `path`, `label` and `confidence`."""
        from .prediction import predict

        return predict(self, inputs)

    def evaluate(
        self,
        data: SourceLike | None = None,
        *,
        attack: str | None = None,
        target: str | None = None,
        attack_settings: dict[str, Any] | None = None,
    ) -> dict[str, Any]:
        """ACC and ASR, by default on the run's own test set and with its own saved trigger."""
        from .scoring import evaluate_run

        return evaluate_run(self, data, attack, target, attack_settings)

    def export(self, out: PathLike, *, format: str | None = None) -> Path:
        """Write and verify a `keras`, `onnx` or `torch` file. The format defaults to the one `out` names."""
        from .export import export_run

        return export_run(self, Path(out), format)

    def report(self) -> Path:
        """Write report.html into the run folder."""
        from .report import write_report

        return write_report(self)

    @cached_property
    def _record(self) -> dict[str, Any]:
        return files.read_record(self.path)

    @cached_property
    def _settings(self) -> Settings:
        # Names are not looked up: a run with a user's own attack must open without it.
        return Settings.parse_fields(self._record["settings"])

    @cached_property
    def _form(self) -> Format:
        return format_from_json(self._record["input"])

    @cached_property
    def _classifier(self) -> "Classifier":
        from ..evaluation.inference import Classifier

        return Classifier(self.model, self._form)


def load(path: PathLike) -> Run:
    """Open a finished run. This never executes code from the folder."""
    run = Run(path)
    files.read_record(run.path)
    if not (run.path / files.METRICS).exists():
        raise PgrlError(f"The run in {path} has not finished. Continue it with: pgrl-mm train --resume --out {path}")
    return run
