"""A workflow's settings, from arguments, a recipe and a stored run."""

import os
from pathlib import Path
from typing import Any

from ..backbones import HUB_BEST, HUB_DEFAULTS, HUB_MODELS, LITE0
from ..data.dataset import DataPlan, plan_again
from ..data.sources.lookup import SourceLike, source_name
from ..errors import PgrlError
from ..progress import log
from ..recipes import merge, read_recipe
from ..runs import folder as files
from ..runs.stored import StoredRun
from ..settings import DEFAULT_DEFENSE, Settings

# What was said of one backbone, attack or defence does not hold for another.
_GOES_WITH = {
    "backbone": ("weights", "backbone_input", "fine_tune", "enlarge_to"),
    "attack": ("target", "victim", "cover_share", "attack_settings"),
    "defense": ("defense_settings",),
}
_ALWAYS_RESOLVED = ("enlarge_to", "epochs", "batch_size", "optimizer", "learning_rate", "weight_decay")
_FIRST_FORMAT_WITH_THE_HUB = 3


def gather_settings(config: Path | None, given: dict[str, Any], base: dict[str, Any] | None = None) -> Settings:
    """Arguments override the recipe, which overrides `base`. None means "not given"."""
    values = merge(base or {}, _said(config, given))
    for role in ("data", "trusted", "test"):
        values[role] = source_name(values.get(role))
    if isinstance(values.get("decisions"), str | os.PathLike):
        values["decisions"] = str(Path(values["decisions"]).expanduser().absolute())
    return Settings.parse(values)


def _said(config: Path | None, given: dict[str, Any]) -> dict[str, Any]:
    arguments = {name: value for name, value in given.items() if value is not None}
    said = merge(read_recipe(config) if config else {}, arguments)
    if "reader_version" in said:
        raise PgrlError("reader_version is no setting. Leave it out: a stored run is read as it was.")
    return said


def _still_holding(stored: dict[str, Any], said: dict[str, Any]) -> dict[str, Any]:
    before, now = (
        Settings.parse_fields({key: each[key] for key in _GOES_WITH if key in each}) for each in (stored, said)
    )
    replaced = [key for key in _GOES_WITH if key in said and getattr(before, key) != getattr(now, key)]
    return {name: value for name, value in stored.items() if not any(name in _GOES_WITH[key] for key in replaced)}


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
    stored = _still_holding(files.read_record(folder)["settings"], _said(config, given))
    if starts_again(folder):
        stored["reader_version"] = None
    if (folder / files.DECISIONS).exists():
        stored["decisions"] = folder / files.DECISIONS  # the original may have been answered further since
    if stored.get("precision") != "bfloat16" or (folder / files.METRICS).exists():
        return gather_settings(config, given, stored)
    from ..training.devices import has_bfloat16

    settings = gather_settings(config, given, stored | {"precision": "auto"})
    if settings.precision == "auto" and not has_bfloat16(settings.device):
        log.warning("The run began in bfloat16, which this hardware lacks. It goes on in float32.")
    return settings


def starts_again(folder: Path) -> bool:
    """Whether the folder holds an unfinished run of an earlier format, whose checkpoint is of no use."""
    unfinished = (folder / files.RECORD).exists() and not (folder / files.METRICS).exists()
    return unfinished and files.read_record(folder)["format_version"] < files.FORMAT_VERSION


def settings_like(run: Path, config: Path | None, given: dict[str, Any]) -> Settings:
    """What was asked of another run, under the recipe and the arguments. Everything else is chosen anew."""
    record = files.read_record(run)
    asked = _probably_asked(record) if record.get("asked") is None else record["asked"]
    newest_answers = next(reversed(answer_files(run)), None)
    return gather_settings(config, given, _still_holding(asked, _said(config, given)) | {"decisions": newest_answers})


def answer_files(run: Path) -> list[Path]:
    """The answers that a run was trained with, then those that its review has saved since."""
    return [run / name for name in (files.DECISIONS, files.ANSWERS) if (run / name).exists()]


def _probably_asked(record: dict[str, Any]) -> dict[str, Any]:
    """A record without `asked` mixes the user's settings with the defaults of its day, which must not live on."""
    stored, chosen = record["settings"], [*_ALWAYS_RESOLVED, "precision"]
    backbone = stored["backbone"]
    defaults = {*HUB_DEFAULTS.values(), *HUB_BEST.values()}
    if record["format_version"] < _FIRST_FORMAT_WITH_THE_HUB or record.get("trial_temperature"):
        defaults |= {"small-cnn", "tc-resnet", LITE0}
    tuned = backbone in HUB_MODELS and stored.get("fine_tune")
    chosen += ["backbone"] * (backbone in defaults and not (tuned or stored.get("weights")))
    chosen += ["fine_tune"] * (not tuned)
    chosen += ["image_size"] * (backbone in (LITE0, *HUB_MODELS))
    chosen += ["defense_settings"] * (stored["defense"] == DEFAULT_DEFENSE)
    log.warning(
        "That run does not record which settings were asked for. These take today's defaults, unless you give them: "
        f"{', '.join(name for name in chosen if stored.get(name))}."
    )
    chosen += ["reader_version"] + ["layout"] * (stored["layout"] == "plain")
    return {name: value for name, value in stored.items() if name not in chosen}


def plan_of(run: StoredRun, data: SourceLike | None = None, **changes: Any) -> DataPlan:
    """List a finished run's data, with the samples that it held out as the test set.

    `data` is where the data is now, if it has moved or was in memory. `changes` are settings that say how to read it.
    """
    return plan_again(Settings.parse_fields(run.settings.model_dump() | changes), data, run.record.get("held_out"))
