"""Assembling the training, trusted and test sets that a run's settings describe."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..catalog import ATTACKS, BACKBONES
from ..errors import PgrlError, name_some
from ..modalities.formats import Format
from ..seeds import derive_rng
from ..settings import RANDOM_TRUSTED, Settings
from . import splits
from .listing import Entry, Source
from .loading import Loader, class_names, labelled
from .samples import Samples
from .sources.builtin import NOTICES, builtin_folder
from .sources.lookup import SourceLike, open_source

NO_TRUSTED_SET = (
    "This defence needs a trusted set: about 10 samples per class that a person has checked.\n"
    "  - Have one? Pass it with --trusted FOLDER.\n"
    "  - To make one, run `pgrl-mm pick-trusted --data DATA --out FOLDER` and delete the bad candidates.\n"
    "  - --trusted random draws it from the training data, where it may pick poison.\n"
    "  - The default defence, pgrl-plus, needs none.\n"
    "  - --attack NAME simulates poisoning on clean data, and --defense none trains without a defence."
)


@dataclass
class Plan:
    """Which samples go where. Nothing is decoded yet, so mistakes are found quickly."""

    modality: str
    source: Source
    train: list[Entry]
    test: list[Entry]
    trusted: list[Entry]
    draws_trusted: bool
    notes: list[str]


@dataclass
class Dataset:
    form: Format
    classes: list[str]
    train: Samples
    trusted: Samples
    test: Samples
    verified_labels: np.ndarray  # per training sample: its class in the trusted set, or −1 if it is not there
    notes: list[str]
    skipped: list[dict[str, str]]

    def digest(self) -> str:
        parts = [ascii(self.classes), self.train.digest(), self.trusted.digest(), self.test.digest()]
        return hashlib.sha256("".join(parts).encode()).hexdigest()


def plan_dataset(settings: Settings, arrays: Mapping[str, SourceLike] | None = None) -> Plan:
    """`arrays` holds those of data, trusted and test that are in memory."""
    given = {"data": settings.data, "trusted": settings.trusted, "test": settings.test, **(arrays or {})}
    source = _open_main_source(given["data"], settings)
    modality = settings.modality or source.detect_modality()
    notes = list(source.notes)

    def listed(role: str, *preferred: str) -> list[Entry]:
        location = given[role]
        if location is None:
            return source.split(*preferred)
        other = open_source(location, modality, settings.encoding)
        notes.extend(other.notes)
        return other.split(*preferred, "train") or other.entries()

    train, test = source.split("train"), listed("test", "test", "val")
    if not train:
        raise PgrlError(f"{source.name} has no training samples, only: {', '.join(source.splits)}.")
    if not test:
        rows = set(splits.held_out(_labels(train), settings.test_share, derive_rng(settings.seed, "test")))
        test, train = [train[i] for i in sorted(rows)], [e for i, e in enumerate(train) if i not in rows]
        risk = "" if settings.simulated else " They may be poisoned too, so their accuracy is only a guide."
        notes.append(f"There is no test split, so {len(test):,} training samples were held out.{risk}")

    drawn_at_risk = settings.trusted == RANDOM_TRUSTED
    trusted = [] if drawn_at_risk else listed("trusted", "trusted")
    known_clean = settings.simulated or given["data"] is None
    if drawn_at_risk and not known_clean:
        notes.append(
            "The trusted set is drawn at random from the training data. "
            "Any poison in it is treated as verified, and the backdoor may survive."
        )
    draws = not trusted and (drawn_at_risk or known_clean)
    return Plan(modality, source, _thin(train, settings), test, trusted, draws, notes)


def _open_main_source(data: SourceLike | None, settings: Settings) -> Source:
    if data is not None:
        return open_source(data, settings.modality, settings.encoding, to_train_on=True)
    hints = [ATTACKS[name] for name in settings.attack_names]
    hints += [component for name, component in BACKBONES.items() if name == settings.backbone]
    modality = settings.modality or (hints[0].modalities[0] if hints else None)
    if modality is None:
        raise PgrlError("Give --data, or choose a built-in sample with --modality audio or --modality image.")
    source = open_source(builtin_folder(modality), modality)
    source.notes.append(NOTICES[modality])
    return source


def _labels(entries: list[Entry]) -> list[str]:
    return [entry.label for entry in entries]


def _thin(train: list[Entry], settings: Settings) -> list[Entry]:
    rng = derive_rng(settings.seed, "subset")
    if settings.imbalance > 1:
        train = [train[i] for i in splits.unequal(_labels(train), settings.imbalance, rng)]
    if settings.limit:
        train = [train[i] for i in splits.stratified(_labels(train), settings.limit, rng)]
    return train


def load_dataset(plan: Plan, form: Format, settings: Settings) -> Dataset:
    loader = Loader(form, settings.max_unreadable)
    x, entries = loader.decode(plan.train, "training")
    classes = class_names(_labels(entries))
    if len(classes) < 2:
        raise PgrlError(f"Training needs at least two classes, but {plan.source.name} has only {classes[0]!r}.")
    train = labelled(x, entries, "training", classes)
    test = loader.load(plan.test, "test", classes)
    verified_labels = np.full(len(train), -1)
    notes = plan.notes
    if plan.draws_trusted:
        rows = splits.per_class(train.y, settings.trusted_per_class, derive_rng(settings.seed, "trusted"))
        trusted = train.take(rows)
        verified_labels[rows] = trusted.y
    else:
        trusted = loader.load(plan.trusted, "trusted", classes)
        twins = train.find_in(trusted)
        verified_labels[twins >= 0] = trusted.y[twins[twins >= 0]]
        if (twins >= 0).any():
            notes = [
                *notes,
                f"{(twins >= 0).sum():,} training samples are in the trusted set too; they count once.",
            ]
    return Dataset(form, classes, train, trusted, test, verified_labels, notes + loader.notes(), loader.skipped)


def require_trusted_classes(dataset: Dataset) -> None:
    missing = [name for k, name in enumerate(dataset.classes) if k not in dataset.trusted.y]
    if missing:
        raise PgrlError(
            f"The trusted set has no sample of {name_some(missing, 20)}. Add a few checked samples of each, "
            "in a folder with the class's name."
        )
