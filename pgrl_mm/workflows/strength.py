"""Raising an attack's strength in steps, for a benchmark in which it did not take."""

from typing import NamedTuple

from ..catalog import ATTACKS
from ..recipes import merge, parse_pairs
from ..reporting.results import Row
from ..runs.stored import StoredRun
from ..settings import Settings

MOST_STEPS = 3


class Strength(NamedTuple):
    step: int = 0
    changes: str = ""  # as `--set` takes them, with spaces between

    @classmethod
    def of(cls, row: Row) -> "Strength":
        return cls(int(row.get("strength_step") or 0), row.get("strength") or "")

    @property
    def columns(self) -> Row:
        return {"strength_step": self.step, "strength": self.changes}

    def applied_to(self, settings: Settings) -> Settings:
        return Settings.parse(merge(settings.model_dump(), parse_pairs(self.changes.split())))

    def after(self, run: StoredRun) -> "Strength | None":
        """The step that follows this run's. None after the last, or if its attacks have no strength to raise."""
        raised = {
            f"attack.{record['name']}.{key}": f"{value:g}"
            for record in run.record["attacks"]
            for key, value in ATTACKS.load(record["name"]).parse(record["settings"]).stronger(run.form).items()
        }
        before = dict(pair.split("=") for pair in self.changes.split())
        if self.step >= MOST_STEPS or before | raised == before:
            return None
        return Strength(self.step + 1, " ".join(map("=".join, (before | raised).items())))
