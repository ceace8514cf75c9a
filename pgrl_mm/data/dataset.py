"""Assembling the training, trusted and test sets that a run's settings describe."""

import hashlib
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

import numpy as np

from ..backbones import BACKBONES
from ..catalog import ATTACKS
from ..errors import PgrlError, name_some
from ..modalities.formats import Format
from ..seeds import derive_rng
from ..settings import IN_MEMORY, NO_GROUPS, NO_TRUSTED, RANDOM_TRUSTED, Settings
from . import splits
from .copies import Copies, find_copies
from .holding_out import HeldOut, hold_out
from .listing import Entry, Listing
from .loading import Loader, blank_note, class_names, labelled, matched
from .samples import Samples
from .sources.builtin import NOTICES, builtin_folder
from .sources.in_memory import is_in_memory
from .sources.lookup import SourceLike, open_source, source_name
from .subjects import Subjects, find_subjects, overlap_notes

NO_TRUSTED_SET = (
    "This defence needs a trusted set: about 10 samples per class that a person has checked.\n"
    "  - Have one? Pass it with --trusted FOLDER.\n"
    "  - To make one, run `pgrl-mm pick-trusted --data DATA --out FOLDER` and delete the bad candidates.\n"
    "  - --trusted random draws it from the training data, where it may pick poison.\n"
    "  - The default defence, pgrl-plus, needs none.\n"
    "  - --attack NAME simulates poisoning on clean data, and --defense none trains without a defence."
)
_MOST_CLASSES_NAMED = 40
_BLANK_SAMPLE = 1000


@dataclass
class DataPlan:
    """Which samples go where. Nothing is decoded yet, so mistakes are found quickly."""

    modality: str
    listing: Listing
    train: list[Entry]
    test: list[Entry]
    trusted: list[Entry]
    draws_trusted: bool
    notes: list[str]
    subjects: Subjects | None = None
    held_out: bool = False  # the test set comes from the training split
    # Those of the notes that describe a first draw by name. It is made again once near copies are known.
    provisional: list[str] = field(default_factory=list)
    test_groups: int | None = None  # once it has been

    @property
    def splits(self) -> dict[str, list[Entry]]:
        """Those that have samples, by name."""
        named = {"train": self.train, "test": self.test, "trusted": self.trusted}
        return {name: entries for name, entries in named.items() if entries}

    @property
    def unused(self) -> dict[str, list[Entry]]:
        """The data's other splits, which the run leaves aside."""
        used = {id(entry.content) for entries in self.splits.values() for entry in entries}
        others = ((name, entries) for name, entries in self.listing.splits.items() if name != "train" and entries)
        return {name: entries for name, entries in others if id(entries[0].content) not in used}

    def describe_layout(self) -> str:
        """Return the data's name, its layout and the sizes of its splits, in words."""
        sizes = [f"{name} {len(entries):,}" for name, entries in self.splits.items()]
        if self.provisional:
            sizes[:2] = [f"train and test {len(self.train) + len(self.test):,}, yet to be divided"]
        elif self.test and self.listing.splits.get("val") and "val" not in self.unused:
            sizes[1] += " (the validation split)"
        sizes += ["trusted drawn from train"] * self.draws_trusted
        sizes += [f"{name} {len(entries):,} (in the data, but not trained on)" for name, entries in self.unused.items()]
        return f"Data: {self.listing.name} ({self.modality})\nLayout: {self.listing.layout}\nSplits: {', '.join(sizes)}"

    def describe(self) -> str:
        """Return the same, and the classes with their counts."""
        counts = Counter(_labels(self.train))
        named = [f"{name!r} {counts[name]:,}" for name in class_names(counts)[:_MOST_CLASSES_NAMED]]
        more = f" and {len(counts) - len(named):,} more" if len(named) < len(counts) else ""
        return f"{self.describe_layout()}\nClasses ({len(counts):,}) in train: {', '.join(named)}{more}"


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
    blank_share: float = 0.0  # of the training samples; `form.blank` says in what way
    removed: np.ndarray = field(default_factory=lambda: np.arange(0))  # rows that a person has decided against
    # Rows that a person has accused, and left to the defence to repair.
    false_labels: np.ndarray = field(default_factory=lambda: np.arange(0))
    planted: np.ndarray = field(default_factory=lambda: np.arange(0))
    vouched: int = 0  # how many of the trusted samples, counted from the end, a person's answers put there
    subjects: np.ndarray | None = None  # per training sample, a number that its subject and its near copies share
    copies: np.ndarray | None = None  # the same for its near copies alone
    test_groups: int | None = None  # held-out samples, with those of a subject or of near copies counted once
    held_out: bool = False  # the test set was drawn from the training split
    answers: dict[str, int] | None = None  # how many of a person's answers matched a training sample, and did not
    source_rows: np.ndarray | None = None  # per training sample, its position in data that was passed in memory

    @property
    def judged(self) -> np.ndarray:
        """Masks the training samples that are left to the defence."""
        mask = self.verified_labels < 0
        mask[self.removed] = False
        return mask

    def digest(self) -> str:
        parts = [ascii(self.classes), self.train.digest(), self.trusted.digest(), self.test.digest()]
        parts += map(str, self.removed.tolist())
        parts += [f"{letter}{row}" for letter, rows in (("f", self.false_labels), ("p", self.planted)) for row in rows]
        return hashlib.sha256("".join(parts).encode()).hexdigest()


def plan_again(settings: Settings, data: SourceLike | None = None, held_out: Collection[str] | None = None) -> DataPlan:
    """A finished run's plan, perhaps from data that has moved. A test or trusted set that it did not keep is empty.

    `held_out` has the paths that the run tested on, if it drew them itself and recorded them.
    """
    settings = settings if data is None else settings.model_copy(update={"data": source_name(data)})
    lost = [role for role in ("test", "trusted") if getattr(settings, role) == IN_MEMORY]
    plan = plan_dataset(settings, {"data": data} if data is not None and is_in_memory(data) else None, lost)
    if held_out is not None and plan.held_out:
        tested, used = set(held_out), {entry.path for entry in (*plan.train, *plan.test)}
        plan.train = [entry for entry in plan.listing.split("train") if entry.path in used and entry.path not in tested]
        plan.test = [entry for entry in plan.listing.split("train") if entry.path in tested]
    plan.provisional = []
    return plan


def plan_dataset(
    settings: Settings, arrays: Mapping[str, SourceLike] | None = None, lost: Collection[str] = ()
) -> DataPlan:
    """`arrays` holds those of data, trusted and test that are in memory, and `lost` names those to leave empty."""
    given = {"data": settings.data, "trusted": settings.trusted, "test": settings.test, **(arrays or {})}
    listing = _open_main_source(given["data"], settings)
    modality = listing.modality
    notes = list(listing.notes)

    def listed(role: str, *preferred: str) -> list[Entry]:
        location = given[role]
        if location is None or role in lost:
            return [] if role in lost else listing.split(*preferred)
        other = open_source(location, settings.model_copy(update={"modality": modality}))
        notes.extend(other.notes)
        return other.split(*preferred, "train") or other.entries()

    train, test = listing.split("train"), listed("test", "test", "val")
    if not train:
        cure = " If these folders are classes, add --set layout=classes." if listing.is_folder else ""
        raise PgrlError(f"{listing.name} has no training samples, only: {', '.join(listing.splits)}.{cure}")
    subjects = find_subjects(listing, settings)
    held_out, provisional = not test and "test" not in lost, []
    if held_out:
        drawn = hold_out(listing, subjects, settings)
        test, train = [train[i] for i in sorted(drawn.rows)], [e for i, e in enumerate(train) if i not in drawn.rows]
        notes += (drawn_notes := _draw_notes(drawn, settings))
        provisional = drawn_notes if test and drawn.fold is None and not settings.reader_version else []
    elif subjects:
        notes += overlap_notes(subjects, train, test)

    drawn_at_risk = settings.trusted == RANDOM_TRUSTED
    goes_without = settings.trusted == NO_TRUSTED
    trusted = [] if drawn_at_risk or goes_without else listed("trusted", "trusted")
    known_clean = settings.simulated or given["data"] is None
    if drawn_at_risk and not known_clean:
        notes.append(
            "The trusted set is drawn at random from the training data. "
            "Any poison in it is treated as verified, and the backdoor may survive."
        )
    draws = not (trusted or goes_without) and (drawn_at_risk or known_clean)
    classes = set(_labels(train))
    test, trusted = matched(test, classes), matched(trusted, classes)
    train = _thin(train, settings)
    return DataPlan(modality, listing, train, test, trusted, draws, notes, subjects, held_out, provisional)


def _draw_notes(drawn: HeldOut, settings: Settings) -> list[str]:
    risk = "" if settings.simulated else " They may be poisoned too, so their accuracy is only a guide."
    fold = "" if drawn.fold is None else f", those of fold {drawn.fold},"
    return [f"There is no test split, so {len(drawn.rows):,} training samples{fold} were held out.{risk}", *drawn.notes]


def _open_main_source(data: SourceLike | None, settings: Settings) -> Listing:
    if data is not None:
        return open_source(data, settings, to_train_on=True)
    hints = [ATTACKS[name] for name in settings.attack_names]
    hints += [component for name, component in BACKBONES.items() if name == settings.backbone]
    modality = settings.modality or (hints[0].modalities[0] if hints else None)
    if modality is None:
        raise PgrlError("Give --data, or choose a built-in sample with --modality audio or --modality image.")
    listing = open_source(builtin_folder(modality))
    listing.notes.append(NOTICES[modality])
    return listing


def _labels(entries: list[Entry]) -> list[str]:
    return [entry.label for entry in entries]


def _thin(train: list[Entry], settings: Settings) -> list[Entry]:
    rng = derive_rng(settings.seed, "subset")
    if settings.imbalance > 1:
        train = [train[i] for i in splits.unequal(_labels(train), settings.imbalance, rng)]
    if settings.limit:
        train = [train[i] for i in splits.stratified(_labels(train), settings.limit, rng)]
    return train


def settle(plan: DataPlan, loader: Loader, settings: Settings) -> tuple[Samples, Samples, Copies]:
    """Decode the training samples and find their near copies, which a provisional test set is then drawn around.

    Updates the plan, and returns the training samples, that test set (or no samples), and the copies in training.
    """
    redraws = bool(plan.provisional and plan.test)
    place = {entry.path: row for row, entry in enumerate(plan.listing.split("train"))}
    listed = sorted(plan.train + plan.test, key=lambda entry: place.get(entry.path, 0)) if redraws else plan.train
    x, entries = loader.decode(listed, "training")
    samples = labelled(x, entries, "training", class_names(_labels(entries)))
    copies = find_copies(loader.form, x, samples.y, nearly=settings.group_column != NO_GROUPS)
    if not redraws:
        plan.train = entries
        return samples, samples.take(np.arange(0)), copies
    drawn = hold_out(plan.listing, plan.subjects, settings, (entries, copies))
    tested = np.array(sorted(drawn.rows), int)
    trained = np.delete(np.arange(len(entries)), tested)
    plan.train, plan.test = [entries[row] for row in trained], [entries[row] for row in tested]
    plan.notes = [note for note in plan.notes if note not in plan.provisional] + _draw_notes(drawn, settings)
    plan.notes += copies.notes(tested)
    plan.provisional = []
    plan.test_groups = len(set(copies.groups(plan.subjects.numbers(entries) if plan.subjects else None)[tested]))
    return samples.take(trained), samples.take(tested), copies.among(trained)


def load_dataset(plan: DataPlan, form: Format, settings: Settings) -> Dataset:
    """Decode the planned samples. The plan is brought up to date with what that shows."""
    loader = Loader(form, settings.max_unreadable)
    train, test, copies = settle(plan, loader, settings)
    entries, classes = plan.train, class_names(_labels(plan.train))
    if len(classes) < 2:
        raise PgrlError(f"Training needs at least two classes, but {plan.listing.name} has only {classes[0]!r}.")
    test = test or loader.load(plan.test, "test", classes)
    owners = plan.subjects.numbers(entries) if plan.subjects else None
    verified_labels = np.full(len(train), -1)
    notes = list(plan.notes)
    if plan.draws_trusted:
        rows = splits.per_class(train.y, settings.trusted_per_class, derive_rng(settings.seed, "trusted"))
        trusted = train.take(rows)
        verified_labels[rows] = trusted.y
    else:
        trusted = loader.load(plan.trusted, "trusted", classes)
        twins = train.find_in(trusted)
        verified_labels[twins >= 0] = trusted.y[twins[twins >= 0]]
        if count := (twins >= 0).sum():
            notes.append(f"{count:,} training samples are in the trusted set too; they count once.")
    blank = [form.is_blank(sample) for sample in train.x[:: len(train) // _BLANK_SAMPLE + 1]]
    notes += loader.notes() + blank_note(form, sum(blank), len(blank))
    return Dataset(
        form,
        classes,
        train,
        trusted,
        test,
        verified_labels,
        notes,
        loader.skipped,
        float(np.mean(blank)),
        subjects=copies.groups(owners) if copies else owners,
        copies=copies.groups() if copies else None,
        test_groups=plan.test_groups,
        held_out=plan.held_out,
        source_rows=None if entries[0].row is None else np.array([entry.row for entry in entries]),
    )


def require_trusted_classes(dataset: Dataset) -> None:
    missing = [name for k, name in enumerate(dataset.classes) if k not in dataset.trusted.y]
    if missing:
        raise PgrlError(
            f"The trusted set has no sample of {name_some(missing, 20)}. Add a few checked samples of each, "
            "in a folder with the class's name."
        )
