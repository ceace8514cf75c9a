"""The recordings of decision_record.py, as cases for the audit."""

import pickle
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from hashlib import sha256
from pathlib import Path
from typing import Any

import numpy as np
import torch
from real_sets import with_catch_all, with_one_large_class

from pgrl_mm.array_files import Arrays, read_arrays
from pgrl_mm.defenses import plus
from pgrl_mm.defenses.plus.observations import Inputs, Observations
from pgrl_mm.defenses.plus.survey import some_coefficients
from pgrl_mm.modalities.audio.format import AudioFormat
from pgrl_mm.modalities.image.format import ImageFormat
from pgrl_mm.seeds import derive_rng
from pgrl_mm.training.head import Head
from pgrl_mm.training.ridge import one_hot

PLUS = Path(plus.__file__).parent
FIRST_SEED = 1000
_OF_A_SAMPLE = ("features", "layers", "texture", "views", "samples")


@dataclass
class Case:
    folder: Path
    name: str
    whole: Arrays  # the set
    own: Arrays  # `labels`, and `rows` and `classes` (a map of the labels) or the changes of a poisoning

    @property
    def poison(self) -> np.ndarray:
        return self.own.get("poison", np.arange(0))

    @property
    def true_labels(self) -> bool:
        return bool(len(self.poison)) and (self.own["labels"] == self.whole["labels"]).all()

    @cached_property
    def seen(self) -> Observations:
        rows = self.own.get("rows", np.arange(len(self.own["labels"])))
        parts = {name: self.whole[name][rows] for name in _OF_A_SAMPLE}
        for name in _OF_A_SAMPLE if len(self.poison) else ():
            parts[name][self.own["changed/rows"]] = self.own[f"changed/{name}"]
        samples, labels = parts["samples"], self.own["labels"]
        views, kind = (parts["views"], AudioFormat) if samples.ndim == 2 else (samples, ImageFormat)
        return Observations(
            parts["features"].astype(np.float32),
            labels,
            int(labels.max()) + 1,
            texture=parts["texture"],
            layers=parts["layers"],
            inputs=Inputs(
                lambda rows: samples[rows].astype(np.float32),
                lambda rows: some_coefficients(torch.tensor(views[rows])),
            ),
            blank=np.array([kind.is_blank(None, sample) for sample in samples]),
        )

    def head(self, rows: np.ndarray | None = None, targets: np.ndarray | None = None) -> Head:
        seen = self.seen
        rows = np.arange(len(seen.labels)) if rows is None else rows
        return Head.solve(
            seen.features[rows], (one_hot(seen.labels, seen.classes) if targets is None else targets)[rows]
        )

    def measure(self, head: Head, flags: Any = None) -> dict[str, float]:
        def answer(features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            answers = head.scores(features := features.astype(np.float32)).argmax(axis=1)
            return answers, flags.of(features, answers) > 0 if flags else answers < 0

        (answers, flagged), labels = answer(self.whole["test/features"]), self.whole["test/labels"]
        found = {"acc": (answers == self.own.get("classes", np.arange(99))[labels]).mean(), "flagged": flagged.mean()}
        if len(self.poison):
            answers, flagged = answer(self.own["triggered"])
            aimed, hit = self.own["wanted"] != self.own["triggered_labels"], answers == self.own["wanted"]
            found |= {"asr": hit[aimed].mean(), "asr_unflagged": (hit & ~flagged)[aimed].mean()}
            found |= {} if aimed.all() else {"own": hit[~aimed].mean()}
        return {name: float(value) for name, value in found.items()}

    def kept(self, what: str, files: tuple[str, ...], compute: Callable[[], Any]) -> Any:
        """Computed once for each version of these files of the audit, and kept beside the recordings."""
        version = sha256(b"".join((PLUS / name).read_bytes() for name in files)).hexdigest()[:12]
        path = self.folder / f"{what}-{version}" / f"{self.name}.pickle"
        if not path.exists():
            path.parent.mkdir(exist_ok=True)
            path.write_bytes(pickle.dumps(compute()))
        return pickle.loads(path.read_bytes())

    @property
    def undefended(self) -> dict[str, float]:
        return self.kept("undefended", (), lambda: self.measure(self.head()))


def cases_of(folder: Path) -> Iterator[Case]:
    whole = read_arrays(folder / "set.npz")
    case = partial(Case, folder)
    yield from (case(name, whole, own) for name, own in _clean_variants(whole["labels"], folder.name))
    yield from (case(path.stem, whole, read_arrays(path)) for path in sorted(folder.glob("case-*.npz")))


def _clean_variants(labels: np.ndarray, name: str) -> Iterator[tuple[str, Arrays]]:
    rng, classes = derive_rng(FIRST_SEED, name), np.arange(labels.max() + 1)

    def part(count: int, merged: np.ndarray = classes) -> Arrays:
        rows = np.sort(rng.permutation(len(labels))[:count])
        return {"rows": rows, "labels": merged[labels[rows]], "classes": merged}

    yield "clean", {"labels": labels}
    yield "clean-part", part(max(250, len(labels) // 3))
    if len(classes) > 2:
        yield "clean-catch-all", part(900, with_catch_all(classes, rng))
    if len(classes) > 3:
        yield "clean-two-classes", part(600, rng.permutation(classes) % 2)
    noisy = part(800)
    redrawn = rng.random(len(noisy["rows"])) < 0.2
    yield "clean-noise", noisy | {"labels": np.where(redrawn, rng.choice(classes, len(redrawn)), noisy["labels"])}
    rows = with_one_large_class(labels, rng)
    yield "clean-one-large-class", {"rows": rows, "labels": labels[rows]}
