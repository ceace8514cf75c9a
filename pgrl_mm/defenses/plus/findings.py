"""From marks to one finding per class, and where in a sample the mark sits."""

import numpy as np
import torch

from ...array_files import Arrays, prefixed, under
from ...training.trainer import Trainer
from ..base import Exhibit, Finding, Proof
from .marks import CORE, Mark, Marks
from .transplant import INPUT, Laboratory, Transplant

_EXHIBITS, _MOST_EXHIBITED_MARKS = 4, 12


def locate_mark(laboratory: Laboratory, marks: Marks, number: int) -> Arrays:
    """State entries for a few typical members: how strongly each part of the input feeds the mark's channels."""
    trainer, network, mark, donors = laboratory.trainer, laboratory.network, marks.all[number], marks.donors(number)
    rows = donors.members[donors.members < trainer.pool.untrusted_count]
    if number >= _MOST_EXHIBITED_MARKS or not len(rows):
        return {}
    rows = rows[np.argsort(np.abs(marks.position[rows] - 1.1))[:_EXHIBITS]]
    view, transplant, layer = (
        trainer.batch(rows).view("plain").clone(),
        Transplant(laboratory, donors),
        mark.trial.site.layer,
    )
    if mark.fixed or layer == INPUT:
        heat = transplant.pattern.expand_as(view)
    else:
        weights = transplant.channel_weights(layer) ** 4
        with torch.enable_grad():
            maps, _ = network.split(view.requires_grad_(), network.trunk_layers[layer])
            (heat,) = torch.autograd.grad((maps.square() * weights).sum(), view)
    flat = heat.abs().reshape(*heat.shape[:3], -1).sum(dim=3)
    flat = flat / (flat.amax(dim=(1, 2), keepdim=True) + 1e-12)
    return prefixed(f"exhibit/{number}", {"rows": rows, "heat": flat.half().cpu().numpy()})


def findings(trainer: Trainer, marks: Marks, suspect: np.ndarray) -> list[Finding]:
    pool, found = trainer.pool, []
    for label in sorted({mark.label for mark in marks.all}):
        own = [number for number, mark in enumerate(marks.all) if mark.label == label]
        leading = max(own, key=lambda number: (marks.all[number].proven, len(marks.rows_of(number))))
        mark, in_class = marks.all[leading], pool.y == label
        share = f"{(marks.members & in_class).sum():,} of its {in_class.sum():,} samples"
        ordinary = np.flatnonzero((in_class & ~suspect)[pool.untrusted])
        ordinary = ordinary[np.argsort(np.abs(marks.position[ordinary]))[:_EXHIBITS]]
        exhibits = (under(f"exhibit/{number}", trainer.state) for number in own)
        found.append(
            Finding(
                label,
                suspects=int((suspect & in_class)[pool.untrusted].sum()),
                evidence=f"{share} {_grounds(mark)}",
                proof=_proof(mark) if mark.proven else None,
                remains=any(marks.all[number].remains for number in own),
                still_labelled=mark.still_labelled,
                marked_trusted=pool.trusted[(in_class & (marks.position > CORE))[pool.trusted]],
                exhibits=[Exhibit(each["rows"], each["heat"], ordinary) for each in exhibits if each],
            )
        )
    return found


def _grounds(mark: Mark) -> str:
    what = "carry one fixed pattern" if mark.fixed else "share a mark"
    if mark.proven:
        return what
    return f"{what} that looks planted. Moved onto other samples, it turned {mark.trial.turned:.0%} into this class"


def _proof(mark: Mark) -> Proof:
    trial = mark.trial
    after = (mark.final or trial).turned
    return Proof(trial.site.method, trial.site.strength, trial.hosts, trial.turned, trial.control, after)
