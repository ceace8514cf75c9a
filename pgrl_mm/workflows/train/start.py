"""Checks what can be checked without torch, claims a folder and starts the job."""

import shlex
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from ...catalog import DEFENSES
from ...data.dataset import NO_TRUSTED_SET, plan_dataset
from ...data.decisions import Decisions
from ...errors import PgrlError
from ...progress import log
from ...runs import folder as files
from ...runs.stored import StoredRun
from ...settings import CUSTOM_BACKBONE, Settings
from ..choices import choose_network, rival_for
from ..configure import answer_files, starts_again
from .reading import Reading


def plan_reading(
    settings: Settings, arrays: dict[str, Any] | None = None, defenses: Iterable[str] = (), like: Path | None = None
) -> Reading:
    """List the data and choose the network.

    `defenses` are others that will share the reading. The answers of the run `like` hold, unless newer ones differ.
    """
    answered = [*(answer_files(like) if like else ()), *([Path(settings.decisions)] if settings.decisions else ())]
    answers = [answer for path in answered for answer in Decisions.read(path).answers]
    decisions = Decisions(answers).in_force() if answered else None
    plan = plan_dataset(settings, arrays)
    chosen = choose_network(plan, settings.changed(modality=plan.modality), defenses)
    request = {"like": _outline(StoredRun(like)) if like else None}
    return Reading(plan, chosen, decisions, rival_for(plan, settings, chosen), request=request)


def _outline(run: StoredRun) -> dict[str, Any]:
    """What a run that is trained like this one is compared with."""
    metrics = run.metrics if (run.path / files.METRICS).exists() else {}
    groups = (metrics.get("verdict") or {}).get("groups", [])
    return {"run": str(run.path), "samples": run.record["samples"], "accuracy": metrics.get("acc"), "groups": groups}


def start(
    settings: Settings,
    folder: Path | None,
    *,
    resume: bool = False,
    reading: Reading | None = None,
    own_backbone: Any = None,
    oracle: bool = False,
) -> StoredRun:
    """`reading` must have been planned with these settings, but for the defence."""
    if settings.backbone == CUSTOM_BACKBONE and own_backbone is None:
        raise PgrlError("This run has a backbone of your own. Pass it to pgrl_mm.train(backbone=...).")
    reading = reading or plan_reading(settings)
    plan, asked = reading.plan, settings.model_dump(exclude_defaults=True)
    settings = reading.settings.changed(defense=settings.defense, defense_settings=settings.defense_settings)
    reading.request["asked"] = settings.model_dump(mode="json", include=set(asked))  # with its paths made absolute
    if resume and folder and (folder / files.RECORD).exists():
        begun = files.read_record(folder)
        reading.request |= {key: begun.get(key) for key in ("asked", "like")}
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
            if starts_again(path):
                log.warning(f"An earlier release began {path}, so it starts again from its recorded settings.")
                (path / files.CHECKPOINT).unlink(missing_ok=True)
            return path

        path = cluster.from_leader(claim)
        try:
            Job(settings, reading, path, cluster, own_backbone, oracle).run()
        except KeyboardInterrupt as stop:
            if (path / files.RECORD).exists():
                stop.add_note(f"Continue with: pgrl-mm train --resume --out {shlex.quote(str(path))}")
            raise
    return StoredRun(path)
