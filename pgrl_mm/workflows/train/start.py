"""Checks what can be checked without torch, claims a folder and starts the job."""

import os
import shlex
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from ...catalog import DEFENSES
from ...data.dataset import NO_TRUSTED_SET, plan_dataset
from ...errors import PgrlError
from ...reporting.summary import side_by_side, summarize
from ...runs import folder as files
from ...runs.stored import StoredRun
from ...settings import CUSTOM_BACKBONE, Settings
from ..choices import choose_network


def start(
    settings: Settings,
    folder: Path | None,
    *,
    resume: bool = False,
    arrays: dict[str, Any] | None = None,
    own_backbone: Any = None,
    attack_from: Path | None = None,
) -> StoredRun:
    """`attack_from` is a run with the same data and attack, whose learned trigger is reused."""
    if settings.backbone == CUSTOM_BACKBONE and own_backbone is None:
        raise PgrlError("This run has a backbone of your own. Pass it to pgrl_mm.train(backbone=...).")
    plan = plan_dataset(settings, arrays)
    settings = choose_network(plan, settings.changed(modality=plan.modality))
    if DEFENSES[settings.defense].needs_trusted and not (plan.trusted or plan.draws_trusted):
        raise PgrlError(NO_TRUSTED_SET)

    # Everything above answers without torch.
    from ...training.cluster import join_cluster
    from ...training.devices import choose_device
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
    return StoredRun(path)


def train_and_describe(settings: Settings, folder: Path | None, resume: bool, compare: bool) -> str:
    """`compare` adds the same run without a defence, inside the run's folder. Only the first process gets words."""
    run = start(settings, folder, resume=resume)
    parts = [summarize(run)]
    if compare:
        plain = settings.changed(defense="none", defense_settings={})
        twin = start(plain, run.path / files.UNDEFENDED, resume=True, attack_from=run.path)
        parts.append(side_by_side([twin, run]))
    return "\n\n".join(parts) if os.environ.get("RANK", "0") == "0" else ""
