"""Trying a repaired model: what did each removal cost, and does any trigger still work?"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...training.outside import logits_of
from ...training.trainer import Trainer
from .decision import Standards, is_affordable, within_budget
from .groups import Group
from .hosts import needs_hosts, trial_hosts
from .repair import Model

_MOST_STILL_LABELLED, _FEWEST_TRIED = 0.3, 4
_MOST_TURNED, _STILL_WORKS = 0.05, 0.3  # by a neutralised signal, beyond the usual errors


def unseen_answers(trainer: Trainer, model: Model) -> tuple[np.ndarray, np.ndarray]:
    """The model's class for each sample, and a mask of those that did not teach it that answer."""
    answers = trainer.logits(model.network, trainer.pool.everything).argmax(axis=1)
    if model.head is None:
        return answers, ~trainer.pool.mask(model.rows)
    answers[model.rows] = model.head.left_out()[: len(model.rows)].argmax(axis=1)
    return answers, np.ones(len(answers), bool)


def with_measured_price(group: Group, answers: np.ndarray) -> Group:
    lost = max(0, (answers[group.members] != group.label).sum() - group.usual_errors)
    return replace(group, price=float(lost / len(answers)), price_is_measured=True)


def verify(trainer: Trainer, model: Model, groups: Sequence[Group], standards: Standards) -> list[Group]:
    """The groups with their measurements. One that cost too much comes back. One whose signal still works goes."""
    (answers, unseen), labels, checked = unseen_answers(trainer, model), trainer.pool.y, []
    for group in groups:
        right, tried = answers[group.members] == group.label, unseen[group.members]
        if group.status == "relabelled" and tried.sum() >= _FEWEST_TRIED:
            # The members are real triggered samples, which makes them the best test.
            remains = bool(right[tried].sum() > _MOST_STILL_LABELLED * tried.sum() + 1)
            group = replace(group, still_labelled=float(right[tried].mean()), remains=remains)
        elif group.removed and group.status != "relabelled":
            foreseen, group = group.price, with_measured_price(group, answers)
            if needs_hosts(group) and len(hosts := trial_hosts(trainer.pool, group, groups)):
                turned = (logits_of(trainer, model.network, hosts.x).argmax(axis=1) == group.label).mean()
                turned -= (answers[labels != group.label] == group.label).mean()
                # A solved head softens the group's label instead, which costs less.
                may_leave = not model.head and is_affordable(foreseen, standards, len(labels))
                if group.status == "neutralised" and turned > _MOST_TURNED and may_leave:
                    group = replace(group, status="left out")
                elif group.status == "neutralised" and turned > _STILL_WORKS:
                    group = replace(group, status="suspected", price=foreseen)
                group = replace(group, remains=bool(turned >= standards.least_effect))
        checked.append(group)
    return [
        replace(group, remains=group.remains and group.removed)
        for group in within_budget(checked, standards, len(labels))
    ]
