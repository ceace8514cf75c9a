"""From marks to one finding per class, and where in a sample the mark sits."""

import numpy as np
import torch

from ...array_files import Arrays, prefixed, under
from ...training.trainer import Trainer
from ..base import Exhibit, Finding, Proof
from .marks import CORE, Mark, Marks
from .step3_transplant import INPUT, Laboratory, Transplant

_TYPICAL, _MOST_LOCATED_MARKS, _VARIED = 4, 12, 12


def locate_mark(laboratory: Laboratory, marks: Marks, number: int) -> Arrays:
    """State entries for a few typical members: how strongly each part of the input feeds the mark's channels."""
    trainer, network, mark, donors = laboratory.trainer, laboratory.network, marks.all[number], marks.donors(number)
    rows = donors.members[donors.members < trainer.pool.untrusted_count]
    if number >= _MOST_LOCATED_MARKS or not len(rows):
        return {}
    rows = rows[np.argsort(np.abs(marks.position[rows] - 1.1))[:_TYPICAL]]
    view, transplant, layer = (
        trainer.batch(rows).view("plain").clone(),
        Transplant(laboratory, donors),
        mark.trial.site.layer,
    )
    searched = trainer.pool.modality.searched
    # A gradient would lead into a part of the view that the report does not draw.
    if mark.fixed or layer == INPUT or searched(view).shape != view.shape:
        heat = searched(transplant.pattern.expand_as(view))
    else:
        weights = transplant.channel_weights(layer) ** 4
        with torch.enable_grad():
            maps, _ = network.split(view.requires_grad_(), network.trunk_layers[layer])
            (heat,) = torch.autograd.grad((maps.square() * weights).sum(), view)
    flat = heat.abs().reshape(*heat.shape[:3], -1).sum(dim=3)
    flat = flat / (flat.amax(dim=(1, 2), keepdim=True) + 1e-12)
    return prefixed(f"exhibit/{number}", {"rows": rows, "heat": flat.half().cpu().numpy()})


def findings(trainer: Trainer, marks: Marks) -> list[Finding]:
    pool, found = trainer.pool, []
    for label in sorted({mark.label for mark in marks.all}):
        own = [number for number, mark in enumerate(marks.all) if mark.label == label]
        mark = marks.all[max(own, key=lambda n: (marks.all[n].proven, marks.all[n].removed, len(marks.rows_of(n))))]
        in_class = pool.y == label
        share = f"{(marks.members & in_class).sum():,} of its {in_class.sum():,} samples"
        found.append(
            Finding(
                label,
                suspects=int((marks.set_aside & in_class)[pool.untrusted].sum()),
                evidence=f"{share} {_grounds(mark)}",
                proof=_proof(mark) if mark.proven else None,
                remains=any(marks.all[number].remains for number in own),
                still_labelled=mark.still_labelled,
                marked_trusted=pool.trusted[(in_class & marks.set_aside & (marks.position > CORE))[pool.trusted]],
                exhibits=[_exhibit(trainer, marks, number) for number in own],
            )
        )
    return found


def _exhibit(trainer: Trainer, marks: Marks, number: int) -> Exhibit:
    mark, likely, count = marks.all[number], trainer.state["likely"], trainer.pool.untrusted_count
    members, ordinary = (rows[rows < count] for rows in (marks.rows_of(number), marks.donors(number).ordinary))
    # Even steps through the witness's classes and the mark's strengths give a fair sample of both.
    members = members[np.lexsort((marks.position[members], likely[members]))]
    members = members[np.argsort(~np.isin(np.arange(len(members)), _even_steps(len(members))), kind="stable")]
    located = under(f"exhibit/{number}", trainer.state)
    return Exhibit(
        members,
        likely[members],
        mark.removed,
        mark.false_labels,
        mark.price,
        f"They {_grounds(mark)}",
        located.get("rows", members[:0]),
        located.get("heat", np.empty((0, 0, 0))),
        ordinary[np.argsort(np.abs(marks.position[ordinary]))[:_TYPICAL]],
        mark.label,
        "relabelled" if mark.false_labels else "left out" if mark.removed else "suspected",
        labels_look_false=mark.relabelled,
    )


def _even_steps(count: int) -> np.ndarray:
    return ((np.arange(_VARIED) + 0.5) * count / _VARIED).astype(int)


def _grounds(mark: Mark) -> str:
    what = "carry one fixed pattern" if mark.fixed else "share a mark"
    if mark.false_labels:
        return f"{what}, and their labels are false: beneath the mark, they are other classes' samples"
    if mark.relabelled:
        return f"{what}, and the witness doubts their labels. They are poison, or a subgroup like no other in the class"
    return f"{what} that looks planted, but their labels look true. That is a clean-label attack, or a natural shortcut"


def _proof(mark: Mark) -> Proof:
    trial = mark.trial
    after = (mark.final or trial).turned
    return Proof(trial.site.method, trial.site.strength, trial.hosts, trial.turned, trial.control, after)
