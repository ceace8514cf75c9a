"""A finished run's files, read on first use."""

from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..array_files import Arrays, read_arrays
from ..data.decisions import Decisions
from ..errors import PgrlError
from ..files import read_json
from ..modalities.formats import Format
from ..modalities.lookup import format_from_json
from ..settings import Settings
from . import folder as files
from .migrations import upgrade_metrics, upgrade_questions
from .suspect_table import read_suspects

if TYPE_CHECKING:
    from ..evaluation.inference import Classifier
    from ..networks.flags import Flagger


class StoredRun:
    def __init__(self, path: Path) -> None:
        self.path = path.expanduser().absolute()

    @cached_property
    def record(self) -> dict[str, Any]:
        return files.read_record(self.path)

    @property
    def classes(self) -> list[str]:
        return list(self.record["classes"])

    @cached_property
    def settings(self) -> Settings:
        # Names are not looked up: a run with a user's own attack must open without it.
        return Settings.parse_fields(self.record["settings"])

    @cached_property
    def form(self) -> Format:
        return format_from_json(self.record["input"])

    @cached_property
    def metrics(self) -> dict[str, Any]:
        return upgrade_metrics(read_json(self.path / files.METRICS))

    @cached_property
    def review(self) -> Arrays:
        """The samples and features that a report needs."""
        return read_arrays(self.path / files.REVIEW)

    @cached_property
    def questions(self) -> dict[str, Any]:
        """The groups and lists that a report asks about."""
        stored = read_json(path) if (path := self.path / files.QUESTIONS).exists() else {}
        return upgrade_questions(stored, self.metrics["verdict"], self.review, self.record, self.obeyed)

    @cached_property
    def obeyed(self) -> Decisions:
        """The answers that the run was trained with."""
        return Decisions.read(path) if (path := self.path / files.DECISIONS).exists() else Decisions([])

    @property
    def answers(self) -> Decisions:
        """The last answer about each sample: those that were obeyed, and any saved beside the run since."""
        since = Decisions.read(path).answers if (path := self.path / files.ANSWERS).exists() else []
        return Decisions([*self.obeyed.answers, *since]).merged()

    @property
    def undefended(self) -> "StoredRun | None":
        """The same run without a defence, if --compare added it."""
        return StoredRun(path) if ((path := self.path / files.UNDEFENDED) / files.METRICS).exists() else None

    @property
    def network(self) -> str:
        """The name of the network that was trained."""
        return str(self.record.get("network", self.settings.backbone))

    @property
    def suspects(self) -> list[dict[str, Any]]:
        return read_suspects(self.path / files.SUSPECTS)

    @cached_property
    def model(self) -> Any:
        from .model_file import load_model

        return load_model(self.path / files.MODEL)

    @cached_property
    def flags(self) -> "Flagger | None":
        from .flag_file import read_flags

        return read_flags(self.path / files.FLAGS, self.model) if (self.path / files.FLAGS).exists() else None

    @cached_property
    def classifier(self) -> "Classifier":
        from ..evaluation.inference import Classifier

        return Classifier(self.model, self.form, self.flags)


def open_run(path: Path) -> StoredRun:
    run = StoredRun(path)
    files.read_record(run.path)
    if not (run.path / files.METRICS).exists():
        raise PgrlError(f"The run in {path} has not finished. Continue it with: pgrl-mm train --resume --out {path}")
    return run
