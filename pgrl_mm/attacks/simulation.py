"""Poisoning a data set that counts as clean."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from ..array_files import Arrays
from ..data.dataset import DataPlan, Dataset, load_dataset
from ..data.loading import infer_format
from ..modalities.formats import Format
from ..modalities.image.format import ImageFormat
from ..modalities.image.mirroring import mirroring_harms
from ..seeds import derive_rng
from ..settings import Settings
from .backdoor import CLEAN, COVER, POISON, Backdoor, aim, build_attacks
from .base import Attack

StateSource = Callable[[Backdoor, Dataset], Arrays]


@dataclass
class Simulation:
    dataset: Dataset  # poisoned
    backdoors: list[Backdoor]
    roles: np.ndarray  # per training sample: CLEAN, POISON or COVER
    true_labels: np.ndarray


def fresh_state(backdoor: Backdoor, dataset: Dataset) -> Arrays:
    return backdoor.prepare(dataset.train)


def load_and_poison(
    plan: DataPlan, settings: Settings, state_of: StateSource = fresh_state, form: Format | None = None
) -> Simulation:
    """With no attack in the settings, this only loads."""
    attacks = build_attacks(settings, plan.modality)
    dataset = load_dataset(plan, form or _choose_format(plan, attacks, settings), settings)
    if form is None and settings.flip is None:
        dataset = _without_harmful_mirroring(dataset)
    if settings.label_noise:
        dataset = _with_label_noise(dataset, settings)
    backdoors = aim(attacks, settings, dataset.form, dataset.classes, dataset.train.y)
    clean = dataset.train
    roles = np.full(len(clean), CLEAN)
    if not backdoors:
        return Simulation(dataset, [], roles, clean.y)

    # Draw first: an impossible rate must fail before a trigger is learned.
    free = dataset.verified_labels < 0
    draws = [backdoor.choose(clean.y, free, settings.poison_rate) for backdoor in backdoors]
    poisoned = clean.take(np.arange(len(clean)))
    for backdoor, groups in zip(backdoors, draws, strict=True):
        backdoor.state = state_of(backdoor, dataset)
        scene = backdoor.scene("train")
        for i, (rows, group) in enumerate(groups):
            backdoor.stamp(poisoned, rows, group.change, scene)
            roles[rows] = COVER if i else POISON
        poisoned.y[groups[0][0]] = backdoor.destinations(clean.y[groups[0][0]])
    return Simulation(replace(dataset, train=poisoned), backdoors, roles, clean.y)


def _with_label_noise(dataset: Dataset, settings: Settings) -> Dataset:
    rng, labels = derive_rng(settings.seed, "label noise"), dataset.train.y
    redrawn = (rng.random(len(labels)) < settings.label_noise) & (dataset.verified_labels < 0)
    noisy = np.where(redrawn, rng.integers(len(dataset.classes), size=len(labels)), labels)
    return replace(dataset, train=replace(dataset.train, y=noisy))


def _without_harmful_mirroring(dataset: Dataset) -> Dataset:
    form = dataset.form
    if not (isinstance(form, ImageFormat) and form.flip and mirroring_harms(dataset.train.x, dataset.train.y)):
        return dataset
    note = "Left and right tell these classes apart, so pictures are not mirrored in training (--set flip=true does)."
    return replace(dataset, form=form.model_copy(update={"flip": False}), notes=[*dataset.notes, note])


def _choose_format(plan: DataPlan, attacks: Mapping[str, Attack], settings: Settings) -> Format:
    if settings.data is None and settings.flip is None:
        settings = settings.changed(flip=False)  # the built-in digits change meaning in a mirror
    form = infer_format(plan.modality, plan.train, settings)
    for name, attack in attacks.items():
        adapted = attack.adapt_format(form, may_change=settings.sample_rate is None)
        if adapted != form:
            plan.notes.append(f"To carry the {name} trigger, the data is read as {adapted.describe()}.")
        form = adapted
    return form
