"""A workflow's settings, from arguments, a recipe and a stored run."""

import os
from pathlib import Path
from typing import Any

from ..data.sources.lookup import source_name
from ..errors import PgrlError
from ..progress import log
from ..recipes import merge, read_recipe
from ..runs import folder as files
from ..settings import Settings


def gather_settings(config: Path | None, given: dict[str, Any], base: dict[str, Any] | None = None) -> Settings:
    """Arguments override the recipe, which overrides `base`. None means "not given"."""
    values = merge(base or {}, read_recipe(config) if config else {})
    values = merge(values, {name: value for name, value in given.items() if value is not None})
    for role in ("data", "trusted", "test"):
        values[role] = source_name(values.get(role))
    if isinstance(values.get("decisions"), str | os.PathLike):
        values["decisions"] = str(Path(values["decisions"]).expanduser().absolute())
    return Settings.parse(values)


def settings_for(folder: Path | None, config: Path | None, resume: bool, given: dict[str, Any]) -> Settings:
    """A resumed run starts from its stored settings, so `--resume --out RUN` is enough."""
    if not resume:
        return gather_settings(config, given)
    if folder is None:
        raise PgrlError("--resume needs the --out of the run to continue.")
    if not (folder / files.RECORD).exists():
        if not config and all(value is None for value in given.values()):
            raise PgrlError(f"There is no run to resume in {folder}. Repeat the whole command.")
        return gather_settings(config, given)
    stored = files.read_record(folder)["settings"]
    if "precision" not in stored and stored["device"] != "cuda":
        stored["precision"] = "float32"  # as runs from before that setting began
    if stored.get("decisions") and (folder / files.DECISIONS).exists():
        stored["decisions"] = folder / files.DECISIONS  # the original may have been answered further since
    if given.get("defense") not in (None, stored["defense"]):
        stored["defense_settings"] = {}  # so that the refusal names the defence, not one of its settings
    if stored.get("precision") != "bfloat16" or (folder / files.METRICS).exists():
        return gather_settings(config, given, stored)
    from ..training.devices import has_bfloat16

    settings = gather_settings(config, given, stored | {"precision": "auto"})
    if settings.precision == "auto" and not has_bfloat16(settings.device):
        log.warning("The run began in bfloat16, which this hardware lacks. It goes on in float32.")
    return settings
