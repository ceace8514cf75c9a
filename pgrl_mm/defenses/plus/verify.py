"""Step 4, verify: does any known mark still work in the network that would be delivered?"""

import numpy as np

from .judge import Standards
from .marks import Marks
from .remove import witnesses
from .transplant import Laboratory, Transplant

_WIDENING = 1.4
_MOST_STILL_LABELLED, _FEWEST_WITNESSES = 0.3, 4


def verify_marks(marks: Marks, laboratory: Laboratory, predicted: np.ndarray, rules: Standards) -> None:
    """Repeats each mark's trial, and tries the network on members that took no part in its repair."""
    for number, mark in enumerate(marks.all):
        transplant, unseen = Transplant(laboratory, marks.donors(number)), witnesses(marks, number)
        mark.final = transplant.measure(mark.trial.site)
        if mark.relabelled and len(unseen) >= _FEWEST_WITNESSES:
            # Relabelled members are real triggered samples, which makes them the better witness.
            labelled = predicted[unseen] == mark.label
            mark.still_labelled = float(labelled.mean())
            mark.remains = bool(labelled.sum() > _MOST_STILL_LABELLED * len(unseen) + 1)
        else:
            # The new network may carry the same mark at another depth.
            mark.remains = max(mark.final.effect, transplant.best(mark.fixed).effect) >= rules.least_effect
    marks.save()


def widen_survivors(marks: Marks) -> None:
    """A mark that outlives its group is being taught by samples on the group's fringe."""
    for number, mark in enumerate(marks.all):
        if mark.remains and mark.final:
            marks.position[marks.owner == number] *= _WIDENING
