"""Step 4, verify: does any known mark still work in the network that would be delivered?"""

from dataclasses import replace

import numpy as np

from .judge import Standards
from .marks import Marks
from .remove import witnesses
from .transplant import Transplanter

_WIDENING = 1.4
_MOST_STILL_LABELLED = 0.3
_KNOWN_MARK = 0.7  # it takes less to believe that a mark still works than that it is one


def verify_marks(marks: Marks, transplanter: Transplanter, predicted: np.ndarray, rules: Standards) -> None:
    """Repeats each mark's trial, and tries the network on members that it has never seen."""
    for number, mark in enumerate(marks.all):
        donors, unseen = marks.donors(number), witnesses(marks, number)
        mark.final = transplanter.measure(donors, mark.trial.site)
        if mark.trial.site.method == "shift":
            mark.final = replace(mark.final, control=mark.trial.control)
        if mark.relabelled and len(unseen):
            # Relabelled members are real triggered samples, which makes them the better witness.
            labelled = predicted[unseen] == mark.label
            mark.still_labelled = float(labelled.mean())
            mark.remains = bool(labelled.sum() > _MOST_STILL_LABELLED * len(unseen) + 1)
        else:
            # The new network may carry the same mark at another depth.
            sites = transplanter.sites("swap")
            site = max(sites, key=lambda site: transplanter.screen(donors, site).turned, default=mark.trial.site)
            mark.final = max(mark.final, transplanter.measure(donors, site), key=lambda trial: trial.effect)
            mark.remains = mark.final.effect >= _KNOWN_MARK * rules.least_effect
    marks.save()


def widen_survivors(marks: Marks) -> None:
    """A mark that outlives its group is being taught by samples on the group's fringe."""
    for number, mark in enumerate(marks.all):
        if mark.remains and mark.final:
            marks.position[marks.owner == number] *= _WIDENING
