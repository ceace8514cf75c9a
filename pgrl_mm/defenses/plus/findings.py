"""From the audit's groups to what a run reports: exhibits, findings, notes, and flags for the open questions."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from ...networks.flags import Flags
from ...plurals import counted
from ...training.head import Head
from ..base import Defended, Exhibit, Finding, SecondOpinions, Verdicts
from .audit import Audit
from .decision import other_labels
from .groups import Group, mask_of, removed_mask
from .search import SMALLEST_CLASS

if TYPE_CHECKING:  # an audit of embeddings needs no Keras
    from ...networks.network import Network
    from ...training.pool import Pool

_TYPICAL, _VARIED, _CLEAR = 4, 12, 0.75
_NAMED_CLASSES = 8
_MOST_STILL_LABELLED, _FEWEST_TRIED = 0.3, 4


def defended(pool: "Pool", network: "Network", result: Audit, unseen: np.ndarray, flags: Flags | None) -> Defended:
    """`unseen` has the network's class for each relabelled sample that did not teach it that answer, and else −1."""
    groups, rows = result.shown(pool.untrusted_count), pool.untrusted
    shown = {g: exhibit(pool, g, groups, result.likely, flags is not None and g.status == "suspected") for g in groups}
    removed, kept = (
        removed_mask(groups, len(pool.y)),
        mask_of([g for g in groups if g.status == "suspected"], len(pool.y)),
    )
    findings = [
        _finding(pool, {g: each for g, each in shown.items() if g.label == label and g.accused}, unseen)
        for label in sorted({group.label for group in groups if group.accused})
    ]
    undecided = np.flatnonzero(kept[rows]).tolist()
    return Defended(
        network,
        Verdicts(removed[rows], result.scores()[rows], "it belongs to an outlying group", undecided),
        findings,
        SecondOpinions(result.likely[rows], np.where(removed, -1, result.deficit)[rows]),
        list(shown.values()),
        flags,
        notes(result),
    )


def exhibit(pool: "Pool", group: Group, others: Sequence[Group], likely: np.ndarray, flagged: bool) -> Exhibit:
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
        terms=group.terms,
        repeating=np.isin(shown.members[order], group.bearers),
    )


def notes(result: Audit) -> list[str]:
    """For the user. "{3}" stands for the name of class 3."""
    lines = []
    if copies := int(result.faults.copies.sum()):
        subject = counted(
            copies, "sample is a copy of another in its class", "samples are copies of others in their class"
        )
        lines.append(f"{subject}. That is a fault of the data, not a sign of poison.")
    if small := result.too_small:
        names = ", ".join(f"{{{label}}}" for label in small[:_NAMED_CLASSES])
        more = f" and {len(small) - _NAMED_CLASSES:,} more" * (len(small) > _NAMED_CLASSES)
        lines.append(f"Classes with fewer than {SMALLEST_CLASS} distinct samples were not searched: {names}{more}.")
    return lines


def grounds(group: Group) -> str:
    """The predicate of a sentence about the members."""
    repeat = group.signal is not None and np.isin(group.members, group.bearers).all()
    what = "repeat one signal exactly" if repeat else "share something that the other classes lack"
    if "answer" in group.terms:
        return "were accused in the review, or share what those samples share"
    if group.status == "relabelled":
        return f"{what}, and their labels look false: most are taken for other classes"
    if not group.accused:
        return "differ from the rest of their class, as natural subgroups often do"
    if group.labels_look_false:
        return f"{what}, and their labels look false. They are poison, or a subgroup like no other in the class"
    return f"{what}, but their labels look true. That is a clean-label attack, or a natural shortcut"


def _finding(pool: "Pool", shown: Mapping[Group, Exhibit], unseen: np.ndarray) -> Finding:
    """For the accused groups of one class."""
    main = max(shown, key=lambda group: (group.removed, len(group.members)))
    clear = removed_mask([group.part(group.strength > _CLEAR) for group in shown], len(pool.y))
    # Relabelled members are real triggered samples, which makes them the best test of the repair.
    answers = unseen[mask_of(list(shown), len(pool.y)) & (unseen >= 0)]
    still, enough = answers == main.label, len(answers) >= _FEWEST_TRIED
    share = f"{sum(len(group.members) for group in shown):,} of its {(pool.y == main.label).sum():,} samples"
    return Finding(
        main.label,
        suspects=int(removed_mask(list(shown), len(pool.y))[pool.untrusted].sum()),
        evidence=f"{share} {grounds(main)}",
        remains=bool(enough and still.sum() > _MOST_STILL_LABELLED * len(still) + 1),
        still_labelled=float(still.mean()) if enough else None,
        marked_trusted=pool.trusted[clear[pool.trusted]],
        exhibits=list(shown.values()),
    )


def flag_heads(head: Head, rows: np.ndarray, groups: Sequence[Group]) -> Flags:
    """For each suspected group, the head as it would be if that group had gone. `head` was fitted on `rows`."""
    fit, suspected = head.fit, {n: group for n, group in enumerate(groups, 1) if group.status == "suspected"}
    kernels = np.zeros((len(suspected), len(head.scaling.mean), fit.targets.shape[1]), np.float32)
    biases = np.zeros((len(suspected), fit.targets.shape[1]), np.float32)
    for i, group in enumerate(suspected.values()):
        places = np.searchsorted(rows, group.members)
        relabelled = group.may_be_false and fit.with_targets(places, other_labels(group))
        kernels[i], biases[i] = head.for_features(relabelled.weights if relabelled else fit.weights_without(places))
    labels = [group.label for group in suspected.values()]
    return Flags(np.array(list(suspected), int), np.array(labels, int), kernels, biases)
