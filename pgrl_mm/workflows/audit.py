"""The audit of any model's embeddings, without a run folder or a download."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from ..data.sources.arrays import as_array
from ..defenses.plus.audit import audit as audit_observations
from ..defenses.plus.findings import grounds, notes
from ..defenses.plus.observations import Observations
from ..errors import PgrlError
from ..plurals import counted
from ..text import for_a_notebook


@dataclass(frozen=True)
class AuditedGroup:
    label: Any
    members: list[int]  # row numbers
    status: Literal["false labels", "suspected", "unlikely"]
    reason: str
    odds: float  # the log-odds that it was planted

    def __repr__(self) -> str:
        return f"{self.status}: {counted(len(self.members), 'sample')} labelled {self.label!r}. {self.reason}"


@dataclass(frozen=True)
class AuditResult:
    groups: list[AuditedGroup]  # the likeliest first
    scores: np.ndarray  # for each sample: above 1 in an accused group, and above 0.5 if its label looks wrong
    wrong_labels: list[int]  # row numbers outside the accused groups, the clearest first
    likely_labels: np.ndarray  # for each sample, the class that the other samples give it
    notes: list[str]

    def __repr__(self) -> str:
        accused = sum(group.status != "unlikely" for group in self.groups)
        found = counted(accused, "group looks", "groups look") if accused else "no group looks"
        proof = "" if accused else ", which is no proof that the data is clean"
        opening = f"Audit of {len(self.scores):,} samples: {found} planted{proof}."
        groups = (f"{number}. {group!r}" for number, group in enumerate(self.groups, 1))
        return "\n".join(
            [opening, *groups, f"{counted(len(self.wrong_labels), 'other label')} may be wrong.", *self.notes]
        )

    def _repr_html_(self) -> str:
        return for_a_notebook(*repr(self).splitlines())


def audit(features: Any, labels: Any, *, trusted: Any = None) -> AuditResult:
    """Look for groups of samples that were planted, and for wrong labels.

    `features` has one embedding for each sample, as an array or a tensor. They must not come from a model that was
    trained on these labels, since such a model has learned to give poison its label. `trusted` is a mask, or the row
    numbers, of samples that a person has checked. Raises `PgrlError` on bad input.
    """
    points, labels = _checked_features(features), as_array(labels, "labels")
    if labels.shape != points.shape[:1]:
        raise PgrlError(
            f"labels must have one class for each of the {len(points):,} samples, but has shape {labels.shape}."
        )
    try:
        classes, numbers = np.unique(labels, return_inverse=True)
    except TypeError:
        raise PgrlError("labels must be all numbers or all text, with none missing.") from None
    if len(classes) < 2 or (labels != labels).any():
        raise PgrlError("An audit needs at least two classes, and a label for every sample.")
    names = classes.tolist()
    result = audit_observations(Observations(points, numbers, len(names), trusted=_mask(trusted, len(points))))
    scores = result.scores()
    return AuditResult(
        [
            AuditedGroup(
                names[group.label],
                group.members.tolist(),
                "false labels" if group.status == "relabelled" else "suspected" if group.accused else "unlikely",
                f"They {grounds(group)}.",
                round(group.odds, 2),
            )
            for group in result.groups
        ],
        scores,
        [row for row in np.argsort(-scores).tolist() if result.deficit[row] > 0 and scores[row] < 1],
        classes[result.likely],
        [note.format(*map(repr, names)) for note in notes(result)],
    )


def _checked_features(features: Any) -> np.ndarray:
    values = as_array(features, "features")
    if values.ndim != 2 or not values.size or values.dtype.kind not in "biuf":
        raise PgrlError(
            f"features must be numbers of shape (samples, width), but are {values.dtype} of shape {values.shape}. "
            "For pictures or sounds themselves, use pgrl_mm.train."
        )
    if not (finite := np.isfinite(values).all(axis=1)).all():
        raise PgrlError(f"features must be finite, but row {finite.argmin()} is not.")
    centred = values - values.mean(axis=0, dtype=np.result_type(values.dtype, np.float32))
    return (centred / (np.abs(centred).max() or 1)).astype(np.float32, copy=False)  # float32 holds the squares of these


def _mask(trusted: Any, samples: int) -> np.ndarray | None:
    if trusted is None or not (values := as_array(trusted, "trusted")).size:
        return None
    if values.dtype == bool and values.shape == (samples,):
        return values
    if values.ndim != 1 or values.dtype.kind not in "iu" or values.min() < 0 or values.max() >= samples:
        raise PgrlError(f"trusted must be a mask of {samples:,} booleans, or row numbers from 0 to {samples - 1:,}.")
    return np.isin(np.arange(samples), values)
