"""The recordings of record.py, as cases for the audit."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import torch

from benchmarks.real_sets import clean_variants
from pgrl_mm.array_files import Arrays, read_arrays
from pgrl_mm.defenses.plus.decision import TrainingPlan
from pgrl_mm.defenses.plus.observations import Edits, Inputs, Observations
from pgrl_mm.defenses.plus.observe import some_coefficients
from pgrl_mm.seeds import derive_rng
from pgrl_mm.training.head import Head
from pgrl_mm.training.ridge import one_hot

_OF_A_SAMPLE = ("features", "texture", "views", "samples")


@dataclass
class Case:
    name: str
    whole: Arrays  # the set
    own: Arrays  # `labels`, and `rows` and `classes` (a map of the labels) or the changes of a poisoning

    @property
    def poison(self) -> np.ndarray:
        return self.own.get("poison", np.arange(0))

    @property
    def kind(self) -> str:
        if not len(self.poison):
            return "clean"
        return "true labels" if (self.own["labels"] == self.whole["labels"]).all() else "false labels"

    @cached_property
    def seen(self) -> Observations:
        rows = self.own.get("rows", np.arange(len(self.own["labels"])))
        parts = {name: self.whole[name][rows] for name in _OF_A_SAMPLE}
        for name in _OF_A_SAMPLE if len(self.poison) else ():
            parts[name][self.own["changed/rows"]] = self.own[f"changed/{name}"]
        samples, labels = parts["samples"], self.own["labels"]
        views = parts["views"] if samples.ndim == 2 else samples
        return Observations(
            parts["features"].astype(np.float32),
            labels,
            int(labels.max()) + 1,
            texture=parts["texture"],
            edits=self._edits,
            inputs=Inputs(
                lambda rows: samples[rows].astype(np.float32),
                lambda rows: some_coefficients(torch.tensor(views[rows])),
            ),
            blank=np.ptp(samples.reshape(len(samples), -1), axis=1) == 0,
        )

    def measure(self, plan: TrainingPlan | None = None, choose: bool = True) -> dict[str, float]:
        """The ACC and any ASR of a head under this plan. Without `choose`, it reads all summaries alike."""
        seen = self.seen
        rows, targets = plan or (np.arange(len(seen.labels)), one_hot(seen.labels, seen.classes))
        head = Head.solve(seen.features[rows], targets[rows], None, self.whole["widths"].tolist() * choose)
        tried = {"acc": (self.whole["test/features"], self._relabelled(self.whole["test/labels"]))}
        tried |= {"asr": (self.own["triggered"], self.own["wanted"])} if len(self.poison) else {}
        return {
            key: float((head.scores(x.astype(np.float32)).argmax(axis=1) == y).mean()) for key, (x, y) in tried.items()
        }

    def _relabelled(self, labels: np.ndarray) -> np.ndarray:
        return self.own["classes"][labels] if "classes" in self.own else labels

    def _edits(self) -> Edits:
        kept = ~np.isin(self.whole["edits/effects"], self.own.get("skipped", ()))
        rows = self.whole["edits/rows"][kept]
        changes = (self.whole[f"edits/{n}"][kept].astype(np.float32) - self.whole[n][rows] for n in Edits._fields[1:])
        return Edits(
            (self._relabelled(self.whole["labels"]) if "rows" in self.own else self.own["labels"])[rows], *changes
        )


def cases_of(folder: Path) -> Iterator[Case]:
    whole = read_arrays(folder / "set.npz")
    for name, (rows, classes) in clean_variants(whole["labels"], derive_rng(1200, folder.name)).items():
        yield Case(name, whole, {"rows": rows, "classes": classes, "labels": classes[whole["labels"][rows]]})
    yield from (Case(name, whole, {"labels": labels}) for name, labels in _with_wrong_labels(whole["labels"]).items())
    yield from (Case(path.stem, whole, read_arrays(path)) for path in sorted(folder.glob("case-*.npz")))


def _with_wrong_labels(labels: np.ndarray) -> dict[str, np.ndarray]:
    """No backdoor: a tenth of all labels are redrawn, or three in ten are swapped between the two largest classes."""
    rng, (second, first) = np.random.default_rng(1200), np.argsort(np.bincount(labels))[-2:]
    chance, swapped = rng.random(len(labels)), np.isin(labels, (first, second))
    return {
        "noise": np.where(chance < 0.1, rng.permutation(labels), labels),
        "swapped": np.where(swapped & (chance < 0.3), first + second - labels, labels),
    }


def folders_of(recordings: str, *names: str) -> list[Path]:
    return [Path(recordings, name) for name in names] or sorted(Path(recordings).iterdir())
