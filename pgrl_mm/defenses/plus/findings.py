"""From the audit's groups to what a run reports: exhibits, one finding for each accused class, and notes."""

from collections.abc import Mapping, Sequence

import numpy as np

from ...plurals import counted
from ...training.pool import Pool
from ..base import Exhibit, Finding, Proof, Verdicts
from .audit import Audit
from .groups import Group, mask_of, removed_mask
from .search import SMALLEST_CLASS

_TYPICAL, _VARIED, _CLEAR = 4, 12, 0.75
_NAMED_CLASSES = 8
_WITHOUT_FLAGS = "Flags are off: they need a head that was solved for on a frozen network, and this run trained more."


def exhibit(pool: Pool, group: Group, others: Sequence[Group], likely: np.ndarray, flagged: bool) -> Exhibit:
    """`likely` is the class that the other samples give each one."""
    shown = group.part(group.members < pool.untrusted_count)
    taken_for = shown.beliefs.argmax(axis=1)
    # Even steps through the classes and the strengths give a fair sample of both.
    order = np.lexsort((shown.strength, taken_for))
    steps = ((np.arange(_VARIED) + 0.5) * len(order) / _VARIED).astype(int)
    order = order[np.argsort(~np.isin(np.arange(len(order)), steps), kind="stable")]
    unusual = mask_of([group, *(other for other in others if other.accused)], len(pool.y))
    ordinary = np.random.default_rng(0).permutation(
        np.flatnonzero(((pool.y == group.label) & ~unusual)[pool.untrusted])
    )
    return Exhibit(
        members=shown.members[order],
        taken_for=taken_for[order],
        removed=group.removed,
        false_labels=group.status == "relabelled",
        price=group.price,
        reason=f"They {grounds(group)}.",
        typical=shown.members[np.argsort(np.abs(shown.strength - 1.1))[:_TYPICAL]],
        ordinary=ordinary[np.argsort(likely[ordinary] != group.label, kind="stable")][:_TYPICAL],
        label=group.label,
        status=group.status,
        odds=group.odds,
        labels_look_false=group.labels_look_false,
        signal=group.signal if group.accused else None,
        flagged=flagged,
    )


def findings(pool: Pool, shown: Mapping[Group, Exhibit], proofs: Mapping[Group, Proof]) -> list[Finding]:
    found = []
    for label in sorted({group.label for group in shown if group.accused}):
        own = [group for group in shown if group.label == label and group.accused]
        main = max(own, key=lambda group: (group in proofs, group.removed, len(group.members)))
        clear = removed_mask([group.part(group.strength > _CLEAR) for group in own], len(pool.y))
        share = f"{sum(len(group.members) for group in own):,} of its {(pool.y == label).sum():,} samples"
        found.append(
            Finding(
                label,
                suspects=int(removed_mask(own, len(pool.y))[pool.untrusted].sum()),
                evidence=f"{share} {grounds(main)}",
                proof=proofs.get(main),
                remains=any(group.remains for group in own),
                still_labelled=main.still_labelled,
                marked_trusted=pool.trusted[clear[pool.trusted]],
                exhibits=[shown[group] for group in own],
            )
        )
    return found


def verdicts(pool: Pool, result: Audit) -> Verdicts:
    suspect, kept = (
        mask_of([group for group in result.groups if group.accused and group.removed == removed], len(pool.y))
        for removed in (True, False)
    )
    rows = pool.untrusted
    undecided = np.flatnonzero(kept[rows]).tolist()
    return Verdicts(suspect[rows], result.scores()[rows], "it belongs to an outlying group", undecided)


def notes(result: Audit, has_flags: bool) -> list[str]:
    lines = [
        f"{counted(count, *words)}. That is a fault of the data, not a sign of poison."
        for count, words in (
            (
                int(result.faults.blank.sum()),
                ("sample is blank, and was not searched", "samples are blank, and were not searched"),
            ),
            (
                int(result.faults.copies.sum()),
                ("sample is a copy of another in its class", "samples are copies of others in their class"),
            ),
        )
        if count
    ]
    if small := result.too_small:
        names = ", ".join(f"{{{label}}}" for label in small[:_NAMED_CLASSES])
        more = f" and {len(small) - _NAMED_CLASSES:,} more" * (len(small) > _NAMED_CLASSES)
        lines.append(f"Classes with fewer than {SMALLEST_CLASS} distinct samples were not searched: {names}{more}.")
    if numbers := [str(number) for number, group in enumerate(result.groups, 1) if group.confidence < 1]:
        lines.append(
            f"As a precaution, the labels of {'group' if len(numbers) == 1 else 'groups'} {', '.join(numbers)} got "
            "less weight in training, within the budget for accuracy."
        )
    return lines + [_WITHOUT_FLAGS] * (not has_flags)


def grounds(group: Group) -> str:
    """The predicate of a sentence about the members."""
    what = "share something that the other classes lack" if group.signal is None else "repeat one signal exactly"
    if group.answered:
        return "were accused in the review, or share what those samples share"
    if group.status == "relabelled":
        return f"{what}, and their labels are false: beneath it, they are other classes' samples"
    if not group.accused:
        return "differ from the rest of their class, as natural subgroups often do"
    if group.labels_look_false:
        return f"{what}, and their labels look false. They are poison, or a subgroup like no other in the class"
    return f"{what}, but their labels look true. That is a clean-label attack, or a natural shortcut"
