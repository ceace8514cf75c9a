"""A backdoor is proven if its labels are false and its trigger turns other samples in a model that learned it."""

from collections.abc import Sequence
from dataclasses import asdict, replace

import numpy as np
import torch

from ...networks.network import Network
from ...training.trainer import Trainer
from ..base import Proof
from .decision import PROOF_MARGIN, Standards
from .groups import Group, accused_mask
from .transplant import Donors, Laboratory, Site, Transplant

_MOST_TRIED = 12  # groups


@torch.no_grad()
def with_trials(trainer: Trainer, network: Network, groups: Sequence[Group], standards: Standards) -> list[Group]:
    """`network` has learned from the groups."""
    provable = [
        group
        for group in groups
        if group.status == "relabelled" and not group.trial and group.odds - standards.least_odds >= PROOF_MARGIN
    ][:_MOST_TRIED]
    laboratory = _laboratory(trainer, network, groups) if provable else None
    return [
        replace(group, trial=asdict(Transplant(laboratory, _donors(trainer, group, groups)).best(_is_fixed(group))))
        if laboratory and group in provable
        else group
        for group in groups
    ]


@torch.no_grad()
def proofs(trainer: Trainer, network: Network, groups: Sequence[Group], standards: Standards) -> dict[int, Proof]:
    """By the group's place. Each trial that worked is repeated on the delivered network."""
    found = {}
    for place, group in enumerate(groups):
        if (trial := group.trial) and trial["turned"] - trial["control"] >= standards.least_effect:
            site, transplant = (
                Site(**trial["site"]),
                Transplant(_laboratory(trainer, network, groups), _donors(trainer, group, groups)),
            )
            figures = trial["hosts"], trial["turned"], trial["control"], transplant.measure(site).turned
            found[place] = Proof(site.method, site.strength, *figures)
    return found


def _is_fixed(group: Group) -> bool:
    return not group.signal_moves


def _laboratory(trainer: Trainer, network: Network, groups: Sequence[Group]) -> Laboratory:
    accused = accused_mask(groups, len(trainer.pool.y))
    hosts = np.random.default_rng(0).permutation(np.flatnonzero(~accused))[:1000]
    right = trainer.logits(network, hosts).argmax(axis=1) == trainer.pool.y[hosts]
    return Laboratory(trainer, network, hosts[right], np.random.default_rng(0))


def _donors(trainer: Trainer, group: Group, groups: Sequence[Group]) -> Donors:
    accused = accused_mask(groups, len(trainer.pool.y))
    ordinary = np.flatnonzero((trainer.pool.y == group.label) & ~accused)
    return Donors(group.label, group.members, ordinary if len(ordinary) else group.members)
