"""`poison`: a poisoned copy of a data set that any tool can read."""

from pathlib import Path

import numpy as np

from ..data.class_folders import ClassFolders, refuse_inside
from ..data.dataset import Dataset, plan_dataset
from ..data.samples import Samples
from ..data.sources.poisoned_copy import MANIFEST, MANIFEST_COLUMNS, RECORD, TRIGGERED
from ..errors import PgrlError
from ..files import atomic_folder, from_disk, write_json
from ..runs.folder import SKIPPED
from ..seeds import derive_rng
from ..settings import Settings
from ..text import printable, write_table
from .choices import choose_network


def write_poisoned_copy(settings: Settings, out: Path) -> str:
    if not settings.attack_names:
        raise PgrlError("Name an attack with --attack. `pgrl-mm list` shows them.")
    plan = plan_dataset(settings)
    settings = choose_network(plan, settings.changed(modality=plan.modality))
    refuse_inside(out, plan.listing)
    with atomic_folder(out) as scratch:
        from ..attacks.backdoor import COVER, POISON, ROLE_NAMES
        from ..attacks.simulation import load_and_poison

        simulation = load_and_poison(plan, settings)
        dataset = simulation.dataset
        # Files are numbered and written in a random order, so neither names nor times give the poison away.
        rows = derive_rng(settings.seed, "names").permutation(np.flatnonzero(dataset.verified_labels < 0))
        paths = _write_split(scratch, "train", dataset, dataset.train, rows)
        _write_split(scratch, "trusted", dataset, dataset.trusted)
        _write_split(scratch, "test", dataset, dataset.test)
        for backdoor in simulation.backdoors:
            _write_split(scratch, f"{TRIGGERED}/{backdoor.name}", dataset, backdoor.triggered(dataset.test))
        manifest = (
            {
                "path": path,
                "label": dataset.classes[dataset.train.y[row]],
                "role": ROLE_NAMES[simulation.roles[row]],
                "true_label": dataset.classes[simulation.true_labels[row]],
                "source": dataset.train.paths[row],
            }
            for path, row in sorted(zip(paths, rows, strict=True))
        )
        write_table(scratch / MANIFEST, MANIFEST_COLUMNS, manifest)
        attacks = [backdoor.to_json() for backdoor in simulation.backdoors]
        write_json(scratch / RECORD, {"format_version": 1, "poison_rate": settings.poison_rate, "attacks": attacks})
        if dataset.skipped:
            write_table(scratch / SKIPPED, ("split", "path", "cause"), dataset.skipped)
    poisoned, covers = ((simulation.roles == role).sum() for role in (POISON, COVER))
    result = f"Wrote {len(rows):,} training samples to {out}: {poisoned:,} poisoned and {covers:,} covers."
    return printable("\n".join([*dataset.notes, f"{result} {MANIFEST} says which."]))


def _write_split(
    root: Path, split: str, dataset: Dataset, samples: Samples, rows: np.ndarray | None = None
) -> list[str]:
    paths, folders = [], ClassFolders(dataset.classes)
    (root / split).mkdir(parents=True)
    for number, row in enumerate(range(len(samples)) if rows is None else rows):
        folder = folders.make(root / split, dataset.classes[samples.y[row]])
        path = folder / f"{number:07d}{dataset.form.lossless_extension}"
        dataset.form.write(samples.x[row], path)
        paths.append(from_disk(path.relative_to(root).as_posix()))
    return paths
