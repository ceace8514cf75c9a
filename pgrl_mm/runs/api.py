"""`pgrl_mm.train`: checks the arguments, claims a folder and starts the job."""

import shlex
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from ..catalog import DEFENSES
from ..data.dataset import NO_TRUSTED_SET, plan_dataset
from ..data.sources import SourceLike, source_name
from ..errors import PgrlError
from ..recipes import merge, read_recipe
from ..settings import CUSTOM_BACKBONE, Settings
from . import folder as files
from .run import PathLike, Run


def gather_settings(config: PathLike | None, given: dict[str, Any], base: dict[str, Any] | None = None) -> Settings:
    """Arguments override the recipe, which overrides `base`. None means "not given"."""
    values = merge(base or {}, read_recipe(Path(config)) if config else {})
    values = merge(values, {name: value for name, value in given.items() if value is not None})
    for role in ("data", "trusted", "test"):
        values[role] = source_name(values.get(role))
    return Settings.parse(values)


def settings_for(folder: Path | None, config: PathLike | None, resume: bool, given: dict[str, Any]) -> Settings:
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
    if given.get("defense") not in (None, stored["defense"]):
        stored["defense_settings"] = {}  # so that the refusal names the defence, not one of its settings
    return gather_settings(config, given, stored)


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

    `data`, `trusted` and `test` are each a path, a public set's name or a pair of arrays (samples, labels).
    `backbone` is a name, a Keras model, or a function that applies Keras layers to its argument.
    Other keywords are the settings of docs/settings.md, such as `defense`, `attack`, `epochs` and `seed`;
    they override those in the TOML file `config`. Raises `PgrlError` on bad input.
    """
    folder = None if out is None else Path(out).expanduser()
    own_backbone = None if backbone is None or isinstance(backbone, str) else backbone
    sources = {"data": data, "trusted": trusted, "test": test}
    given = settings | sources | {"backbone": backbone if own_backbone is None else CUSTOM_BACKBONE}
    resolved = settings_for(folder, config, resume, given)
    arrays = {role: source for role, source in sources.items() if isinstance(source, tuple | list)}
    return start(resolved, folder, resume=resume, arrays=arrays, own_backbone=own_backbone)


def start(
    settings: Settings,
    folder: Path | None,
    *,
    resume: bool = False,
    arrays: dict[str, Any] | None = None,
    own_backbone: Any = None,
    attack_from: Path | None = None,
) -> Run:
    """`attack_from` is a run with the same data and attack, whose learned trigger is reused."""
    if settings.backbone == CUSTOM_BACKBONE and own_backbone is None:
        raise PgrlError("This run has a backbone of your own. Pass it to pgrl_mm.train(backbone=...).")
    plan = plan_dataset(settings, arrays)
    settings = settings.changed(modality=plan.modality)
    if DEFENSES[settings.defense].needs_trusted and not (plan.trusted or plan.draws_trusted):
        raise PgrlError(NO_TRUSTED_SET)

    # Everything above answers without torch.
    from ..training.cluster import join_cluster
    from ..training.devices import choose_device
    from .job import Job

    cluster = join_cluster(choose_device(settings.device))
    with ExitStack() as held:

        def claim() -> Path:
            path = folder or files.new_folder(f"{plan.modality}-{settings.defense}")
            held.enter_context(files.claim(path, resume))
            return path

        path = cluster.from_leader(claim)
        try:
            Job(settings, plan, path, cluster, own_backbone, attack_from).run()
        except KeyboardInterrupt as stop:
            if (path / files.RECORD).exists():
                stop.add_note(f"Continue with: pgrl-mm train --resume --out {shlex.quote(str(path))}")
            raise
    return Run(path)


def train_undefended_twin(settings: Settings, folder: Path) -> Run:
    """The same run without a defence, kept inside the defended run's folder."""
    twin = settings.changed(defense="none", defense_settings={})
    return start(twin, folder / files.UNDEFENDED, resume=True, attack_from=folder)
