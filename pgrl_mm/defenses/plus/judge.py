"""Step 2, test: which candidates are planted?"""

from dataclasses import dataclass, field, replace

import numpy as np

from ...options import Count, NonNegative, Options, Positive, Share
from .marks import Mark
from .propose import Candidate, overlap
from .transplant import Donors, Method, Site, Transplanter, Trial

_REFERENCE_GROUPS = 7
_SHARP, _BLURRED = 0.1, 0.3  # shares of a group in the gap
_UNLIKELY, _MAJORITY = 1e-3, 0.6
_NEARLY_ALL = 0.85
_UNMISTAKABLE, _VARIED = 15, 0.75


class Standards(Options):
    least_effect: Share = 0.55  # the share of hosts that a mark must turn, beyond the control's
    smallest_group: Count = 8
    least_variety: NonNegative = 0.4  # near-duplicates carry their whole content as a mark
    # For marks that cannot be moved, such as an echo, or that the network has not learned yet:
    suspect_by_shape: bool = True
    least_separation: Positive = 5.5
    most_elsewhere: NonNegative = 0.4
    least_foreignness: Positive = 3.5

    def needed(self, members: float) -> float:
        """A few samples agree in much by chance, so a small group must do better."""
        return max(self.least_effect, min(self.least_effect + 4 / members, _NEARLY_ALL))


@dataclass
class Judge:
    standards: Standards
    transplanter: Transplanter
    natural: list[Candidate]  # the candidates that the shift test is compared with come from these
    _shifts: dict[Candidate, dict[Site, float]] = field(default_factory=dict)

    def worth_testing(self, candidate: Candidate) -> bool:
        large = len(candidate.members) >= self.standards.smallest_group
        # One trusted sample may be a mistake, so it takes two to end the matter.
        vouched = candidate.trusted_inside > 1 and _is_vouched_for(candidate)
        # A class's own look follows a transplant too, so a majority needs some sign that it is not the class.
        majority = candidate.group.members.mean() > _MAJORITY and candidate.luck > 10 * _UNLIKELY
        is_the_class = majority and candidate.foreignness < self.standards.least_foreignness
        return large and not (vouched or is_the_class) and candidate.variety >= self.standards.least_variety

    def judge(self, candidate: Candidate) -> Mark | None:
        """A trial that works is proof. Weaker signs count only if no trusted sample speaks for the group."""
        donors, needed = _donors(candidate), self.standards.needed(candidate.size)
        best = self._best_trial(donors, "swap", needed)
        if best.effect < needed and candidate.in_input and candidate.group.in_between <= _SHARP:
            best = max(best, self._best_trial(donors, "pattern", needed), key=lambda trial: trial.effect)
        if candidate.group.in_between > _BLURRED and best.effect < (1 + needed) / 2:
            return None
        grounds = "proven" if best.effect >= needed else None
        if not grounds and not _is_vouched_for(candidate) and candidate.variety >= _VARIED:
            if shifted := self._shift_trial(candidate, needed):
                # Natural marks can be amplified into triggers, so this proves one only if the labels look wrong too.
                sure = shifted.site.strength == 2 and candidate.foreignness >= self.standards.least_foreignness
                best, grounds = shifted, "proven" if sure else "amplified"
            elif self.standards.suspect_by_shape:
                grounds = self._suspicious_shape(candidate)
        relabelled = bool(candidate.foreignness >= 1)
        return Mark(candidate.label, grounds, best, candidate.group.separation, relabelled) if grounds else None

    def judge_sequel(self, candidate: Candidate, known: list[Mark], alongside: bool) -> Mark | None:
        """One trigger may form a group for each class that it was put on, so an attacked class is judged less kindly.

        `alongside` a new mark, a small group costs nothing more. Alone, it costs another round of training.
        """
        rules, earlier = self.standards, [mark for mark in known if mark.label == candidate.label and mark.relabelled]
        large = alongside or candidate.size >= 4 * rules.smallest_group
        foreign = (
            candidate.foreignness >= rules.least_foreignness and candidate.group.separation >= rules.least_separation
        )
        if not (earlier and large and foreign) or _is_vouched_for(candidate):
            return None
        trial = self.transplanter.screen(_donors(candidate), earlier[0].trial.site)
        return Mark(candidate.label, "foreign", trial, candidate.group.separation, relabelled=True)

    def _best_trial(self, donors: Donors, method: Method, needed: float) -> Trial:
        trials = [self.transplanter.screen(donors, site) for site in self.transplanter.sites(method)]
        best = max(trials, key=lambda trial: trial.turned, default=Trial(Site("pattern", -1, 1), 0, 0.0, 0.0))
        if best.turned >= 0.8 * needed:
            return self.transplanter.measure(donors, best.site)
        return best

    def _shift_trial(self, candidate: Candidate, needed: float) -> Trial | None:
        """Where colour or background decides the class, natural marks turn hosts too. So they are the control."""
        # A class's typical colour is a mark too, but it makes its samples easy, and trusted samples share it.
        if candidate.foreignness < 1 and candidate.luck > 30 * _UNLIKELY:
            return None
        own = self._screen_shifts(candidate)
        strengths = sorted({site.strength for site in own})
        # Amplified enough, any change throws hosts into some class, but seldom from two depths into the same.
        strongest = sorted(turned for site, turned in own.items() if site.strength == strengths[-1])
        if len(strongest) < 2 or strongest[-2] < 0.75 * needed:
            return None
        for strength in strengths:
            sites = [site for site in own if site.strength == strength]
            site = max(sites, key=own.__getitem__)
            if own[site] < needed:
                continue
            others = [other for other in self.natural if overlap(other, candidate) < 0.2]
            # Blurred groups first: sharp ones may be this attack's, in other classes.
            others = sorted(others, key=lambda other: other.group.in_between <= 2 * _SHARP)[:_REFERENCE_GROUPS]
            usual = [max(self._screen_shifts(other)[each] for each in sites) for other in others]
            control = 0.0 if candidate.luck < _UNLIKELY else float(np.median(usual)) if usual else 1.0
            if own[site] - control >= 0.8 * needed:
                trial = replace(self.transplanter.measure(_donors(candidate), site), control=control)
                if trial.effect >= needed and (strength == 2 or trial.turned >= _NEARLY_ALL):
                    return trial
        return None

    def _screen_shifts(self, candidate: Candidate) -> dict[Site, float]:
        if candidate not in self._shifts:
            sites, donors = self.transplanter.sites("shift"), _donors(candidate)
            self._shifts[candidate] = {site: self.transplanter.screen(donors, site).turned for site in sites}
        return self._shifts[candidate]

    def _suspicious_shape(self, candidate: Candidate) -> str | None:
        rules, group = self.standards, candidate.group
        exclusive, sharp = group.elsewhere <= rules.most_elsewhere, group.in_between <= _SHARP
        # Any data holds a handful of junk, and runs of pictures of one object.
        large = candidate.size >= 5 * rules.smallest_group
        gapped = group.separation >= _UNMISTAKABLE and group.in_between <= _SHARP / 3 and not candidate.trusted_inside
        if gapped and exclusive and (large or candidate.in_input):
            return "pattern" if candidate.in_input else "apart"
        # Each trusted member triples what it takes, and so does having no trusted set to ask.
        needed = rules.least_foreignness * 3 ** (candidate.trusted_inside if candidate.trusted else 1)
        foreign = candidate.foreignness * candidate.spread**2 >= needed and group.separation >= rules.least_separation
        return "foreign" if large and foreign and (exclusive or sharp) else None


def _is_vouched_for(candidate: Candidate) -> bool:
    """A natural subtype holds its share of the trusted samples."""
    return candidate.trusted_inside >= max(1, 0.35 * candidate.trusted_expected)


def _donors(candidate: Candidate) -> Donors:
    return Donors(candidate.label, candidate.members, candidate.rest)
