"""The groups that a person has accused. They are completed like any other, and go at any price."""

from dataclasses import replace

import numpy as np

from .examiner import Examiner
from .groups import Group, mask_of
from .repeat_evidence import RepeatEvidence

_CERTAIN = 99.0  # log-odds


def answered_groups(examiner: Examiner, repeats: RepeatEvidence) -> list[Group]:
    labels, protected, groups = examiner.labels, examiner.vouched | examiner.trusted, list[Group]()
    for answer in ("false_labels", "planted"):
        accused = examiner.seen.mask(answer)
        for label in np.unique(labels[accused]).tolist():
            seed = np.flatnonzero(accused & (labels == label))
            (completed,) = examiner.completer.complete(examiner.rows_of(label), [seed])
            members = np.union1d(seed, completed.members[~protected[completed.members]])
            group = examiner.group(repeats.weighed(replace(examiner.candidate(label, completed), members=members)))
            group = group.part(~mask_of(groups, len(labels))[group.members])
            if len(group.members):
                false = answer == "false_labels" or group.may_be_false
                groups.append(
                    replace(group, odds=_CERTAIN, status="relabelled" if false else "left out", answered=True)
                )
    return groups
