"""The defaults that a benchmark began with. Its later cells keep them, whatever would be chosen today."""

from pathlib import Path
from statistics import median
from typing import Any

from ..data.dataset import Plan, plan_dataset
from ..data.sources.hints import PLAIN
from ..errors import PgrlError, name_some
from ..modalities.image.format import shorter_side
from ..runs import folder as files
from ..runs.migrations import AS_BEFORE
from ..settings import Settings

Defaults = dict[str, Any]
_NETWORK = ("backbone", "image_size", "fine_tune", "enlarge_to", "head_solver")
_NO_DEFAULTS = ("data", "trusted", "test", "decisions", "victim", "cover_share")


def filled(settings: Settings, defaults: Defaults) -> Settings:
    return settings.changed(**{name: value for name, value in defaults.items() if getattr(settings, name, 0) is None})


def implied_defaults(protocol: dict[str, Any]) -> Defaults:
    """What a grid meant by the settings that its release lacked."""
    return {name: value for name, value in AS_BEFORE.items() if name not in protocol}


def recorded_defaults(runs: list[Path], base: Settings) -> Defaults | None:
    """What the first of these runs got for the settings that `base` leaves open. None if none has begun."""
    records = [files.read_record(run)["settings"] for run in runs if (run / files.RECORD).exists()]
    if not records:
        return None
    chosen = {name: value for name, value in records[0].items() if value is not None and name not in _NO_DEFAULTS}
    return {name: value for name, value in chosen.items() if getattr(base, name, 0) is None}


def refuse_other_networks(runs: list[Path], defaults: Defaults) -> None:
    """Runs of different networks must not meet in a table."""
    for name in (name for name in _NETWORK if name in defaults):
        begun = (run for run in runs if (run / files.RECORD).exists())
        if others := [run for run in begun if files.read_record(run)["settings"].get(name) != defaults[name]]:
            raise PgrlError(
                f"This benchmark has the {name} {defaults[name]!r}, but {name_some(run.name for run in others)} in "
                f"{others[0].parent} got another. Delete those folders and their rows of results, or use a new --out."
            )


def released_defaults(protocol: dict[str, Any], base: Settings) -> Defaults:
    """For a grid that recorded none and whose runs are gone: the choices of the release that wrote its protocol."""
    base = filled(base, implied_defaults(protocol))
    if "layout" in protocol:
        return {} if base.backbone else _second_release(plan_dataset(base), base)
    if base.backbone:
        return {"layout": PLAIN}
    pictures = "small-cnn" if len(plan_dataset(base).train) < 30_000 else "medium-cnn"
    return {"layout": PLAIN, "backbone": "tc-resnet" if base.modality == "audio" else pictures}


def _second_release(plan: Plan, base: Settings) -> Defaults:
    count = len(plan.train)
    if plan.modality == "audio":
        return {"backbone": "tc-resnet" if count < 4000 else "tf-resnet"}
    measured = (plan.train[row].content for row in {int(step * ((count - 1) / 23)) for step in range(23)} | {count - 1})
    side = int(median(list(filter(None, map(shorter_side, measured))) or [0]))
    if min(side, base.image_size or side) < 96:
        return {"backbone": "small-cnn" if count < 30_000 else "large-cnn"}
    largest = 224 - 32 * sum(count >= pictures for pictures in (5_000, 10_000, 50_000))
    return {"backbone": "efficientnet-lite0", "image_size": min(side // 32 * 32, largest), "fine_tune": 0.25}
