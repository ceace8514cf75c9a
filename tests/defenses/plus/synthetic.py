"""Features with a known truth: five classes of 600, in which a trigger is one more direction."""

import numpy as np

from pgrl_mm.defenses.plus.audit import audit
from pgrl_mm.defenses.plus.decision import Standards
from pgrl_mm.defenses.plus.observations import Observations

LABELS = np.r_[np.repeat(np.arange(5), 590), np.repeat(np.arange(5), 10)]
FIRST_CLASS, FIRST_TRUSTED = np.flatnonzero(LABELS == 0), 2950
IN_EVERY_CLASS = np.flatnonzero(np.arange(FIRST_TRUSTED) % 590 < 60)
TRIGGER, STRANGER = 10, 11  # columns in which the classes do not differ


def noise(*shape):
    return np.random.default_rng(shape).normal(size=shape).astype(np.float32)


def marked(rows, strength=14, content=LABELS):
    features = noise(len(content), 40) + 5 * np.eye(40, dtype=np.float32)[content]
    features[rows, TRIGGER] += strength
    return features


def relabelled(count):
    """The content, if the first samples of the first class come from the other classes."""
    return np.where(np.arange(3000) < count, 1 + np.arange(3000) % 4, LABELS)


def rows(*numbers):
    return np.isin(np.arange(3000), np.r_[numbers])


def audited(features, labels=LABELS, standards=None, **more):
    seen = Observations(features, labels, labels.max() + 1, texture=features[:, 5:], **more)
    return audit(seen, Standards(**standards or {}))


def accused(result):
    return [(group.label, group.status) for group in result.groups if group.accused]


def removed(result):
    return sorted(row for group in result.groups if group.removed for row in group.members.tolist())
