"""Step 2, test: which candidates are planted?"""

from dataclasses import dataclass, field, replace

import numpy as np

from ...options import Count, NonNegative, Options, Positive, Share
from .marks import Mark
from .propose import Candidate, overlap
from .transplant import Method, Site, Transplanter, Trial

_SHARP, _BLURRED = 0.1, 0.3  # shares of a group in the gap
_UNLIKELY, _VERY_UNLIKELY = 0.03, 0.001  # that a natural group holds so few trusted samples
_NEARLY_ALL = 0.85  # of the hosts
_NEARLY = 0.75  # of the effect that is needed
_MAJORITY = 0.6
_UNMISTAKABLE = 15  # robust deviations
_FOLLOWED = 0.35  # random wrong labels look foreign too, but have no mark that the network could follow
_REFERENCE_GROUPS = 7


class Standards(Options):
    least_effect: Share = 0.65  # the share of hosts that a mark must turn, beyond the control's
    smallest_group: Count = 8
    least_variety: NonNegative = 0.4  # copies carry their whole content as a mark
    # For marks that cannot be moved, such as an echo, or that the network has not learned yet:
    suspect_by_shape: bool = True
    least_separation: Positive = 5.5
    most_elsewhere: NonNegative = 0.4
    least_foreignness: Positive = 3.5

    def needed(self, candidate: Candidate) -> float:
        """A few samples agree in much by chance, so a small group must do better. So must near-duplicates."""
        by_count, by_worth = (self.least_effect + 3 / size for size in (len(candidate.members), candidate.size))
        return max(by_count, min(by_worth, _NEARLY_ALL))

    def is_large(self, candidate: Candidate) -> bool:
        """Any data holds a handful of junk, and runs of pictures of one object."""
        return candidate.size >= 5 * self.smallest_group

    def looks_foreign(self, candidate: Candidate, weight: float = 1) -> bool:
        apart = candidate.group.separation >= self.least_separation or candidate.luck < _UNLIKELY / 3
        return apart and weight * candidate.foreignness >= self.least_foreignness


@dataclass
class Judge:
    rules: Standards
    transplanter: Transplanter
    references: list[Candidate]  # mostly natural groups, with which a shift is compared
    _shifts: dict[Candidate, dict[Site, float]] = field(default_factory=dict)

    def worth_testing(self, candidate: Candidate) -> bool:
        # One trusted sample may be a mistake, so it takes two to clear any but the smallest groups.
        vouched = candidate.trusted_inside > (
            len(candidate.members) >= 3 * self.rules.smallest_group
        ) and _is_vouched_for(candidate)
        # A class's own look follows a transplant too, so a majority needs some sign that it is not the class.
        majority = candidate.group.members.mean() > _MAJORITY and candidate.luck > _UNLIKELY
        # Beside easy poison the true class looks doubted, so doubt alone cannot tell the two apart.
        is_the_class = majority and (not candidate.trusted or candidate.foreignness < self.rules.least_foreignness)
        varied = len(candidate.members) >= self.rules.smallest_group and candidate.variety >= self.rules.least_variety
        return varied and not (vouched or is_the_class)

    def judge(self, candidate: Candidate, attacked: bool = False, repair_due: bool = False) -> Mark | None:
        """A trial that works is proof. Weaker signs count only if no trusted sample speaks for the group.

        One trigger may form several groups, so a class that is known to be `attacked` is judged less kindly.
        """
        needed, group = self.rules.needed(candidate), candidate.group
        methods: list[Method] = ["swap", "pattern"] if candidate.in_input and group.in_between <= _SHARP else ["swap"]
        trial = max((self._best_trial(candidate, method, needed) for method in methods), key=lambda t: t.effect)
        blurred, grounds = group.in_between > _BLURRED, None
        if trial.effect >= max(needed, _NEARLY_ALL * blurred):
            grounds = "proven"
        elif _is_vouched_for(candidate):
            return None
        elif trial.effect >= _NEARLY * needed and candidate.luck < _UNLIKELY:
            grounds = "partial"
        elif not blurred and (shifted := self._shift_trial(candidate, needed, attacked)):
            # Natural marks can be amplified into triggers, so this proves one only if the labels look wrong too.
            sure = shifted.site.strength == 2 and self.rules.looks_foreign(candidate)
            trial, grounds = shifted, "proven" if sure else "amplified"
        elif attacked and self.rules.looks_foreign(candidate):
            # Leaving a small group out costs nothing, unless it takes a round of training of its own.
            worthwhile = repair_due or (self.rules.is_large(candidate) and candidate.followed >= _FOLLOWED)
            grounds = "foreign" if worthwhile else None
        elif not blurred and self.rules.suspect_by_shape:
            grounds = self._suspicious_shape(candidate)
        return Mark(candidate.label, grounds, trial, bool(candidate.foreignness >= 1)) if grounds else None

    def _best_trial(self, candidate: Candidate, method: Method, needed: float) -> Trial:
        trials = [self.transplanter.screen(candidate.donors, site) for site in self.transplanter.sites(method)]
        best = max(trials, key=lambda trial: trial.turned, default=Trial(Site("pattern", -1, 1), 0, 0.0, 0.0))
        return self.transplanter.measure(candidate.donors, best.site) if best.turned >= _NEARLY * needed else best

    def _shift_trial(self, candidate: Candidate, needed: float, attacked: bool) -> Trial | None:
        """Where colour or background decides the class, natural marks turn hosts too. So they are the control."""
        # A class's typical colour is a mark too, but it makes its samples easy, and trusted samples share it.
        if not attacked and candidate.foreignness < 1 and candidate.luck > _UNLIKELY:
            return None
        own = self._screen_shifts(candidate)
        strengths = sorted({site.strength for site in own})
        # Amplified enough, any change throws hosts into some class, but seldom from two depths into the same.
        if sum(own[site] >= 0.6 * needed for site in own if site.strength == strengths[-1]) < 2:
            return None
        for strength in strengths:
            sites = [site for site in own if site.strength == strength]
            site = max(sites, key=own.__getitem__)
            least = needed if strength == strengths[0] else max(needed, _NEARLY_ALL)
            if own[site] >= _NEARLY * least:
                control = 0.0 if candidate.luck < _VERY_UNLIKELY else self._usual_shift(candidate, sites)
                trial = replace(self.transplanter.measure(candidate.donors, site), control=control)
                if trial.turned >= least and trial.effect >= _NEARLY_ALL * needed:
                    return trial
        return None

    def _usual_shift(self, candidate: Candidate, sites: list[Site]) -> float:
        others = [other for other in self.references if overlap(other, candidate) < 0.2]
        # Blurred groups first: sharp ones may be this attack's, in other classes.
        others = sorted(others, key=lambda other: other.group.in_between <= 2 * _SHARP)[:_REFERENCE_GROUPS]
        return float(np.median([max(self._screen_shifts(other)[site] for site in sites) for other in others] or [1]))

    def _screen_shifts(self, candidate: Candidate) -> dict[Site, float]:
        if candidate not in self._shifts:
            trials = (self.transplanter.screen(candidate.donors, site) for site in self.transplanter.sites("shift"))
            self._shifts[candidate] = {trial.site: trial.turned for trial in trials}
        return self._shifts[candidate]

    def _suspicious_shape(self, candidate: Candidate) -> str | None:
        group, large = candidate.group, self.rules.is_large(candidate)
        exclusive, sharp = group.elsewhere <= self.rules.most_elsewhere, group.in_between <= _SHARP
        gapped = group.separation >= _UNMISTAKABLE and sharp and not candidate.trusted_inside
        if gapped and exclusive and (large or (candidate.in_input and candidate.size >= 2 * self.rules.smallest_group)):
            return "pattern" if candidate.in_input else "apart"
        # Each trusted member triples what it takes, and so does having no trusted set to ask.
        weight = candidate.spread**2 / 3 ** (candidate.trusted_inside if candidate.trusted else 1)
        foreign = self.rules.looks_foreign(candidate, weight) and candidate.followed >= _FOLLOWED
        return "foreign" if large and foreign and (exclusive or sharp) else None


def _is_vouched_for(candidate: Candidate) -> bool:
    """A natural subtype holds its share of the trusted samples."""
    return candidate.trusted_inside >= max(1, 0.35 * candidate.trusted_expected)
