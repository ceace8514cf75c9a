"""Training under a plan: a new head on frozen features, or a network whose upper layers start afresh."""

import math
from collections.abc import Sequence
from contextlib import nullcontext
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...networks.network import Network
from ...networks.probe import Probe
from ...training.head import Head
from ...training.outside import features_of
from ...training.plain import install_head, smoothed_cross_entropy
from ...training.pool import Batch
from ...training.ridge import one_hot
from ...training.trainer import Trainer
from .groups import Group
from .hosts import training_hosts
from .plan import make_plan

_KEPT_DEPTH = 0.6
_REPAIR_LENGTH = 0.7  # of the epochs, with the lower layers kept


class Model(NamedTuple):
    network: Network
    rows: np.ndarray  # of the pool, that it was trained on
    head: Head | None = None  # if it was solved for; its first rows are those


def solve_head(trainer: Trainer, name: str, network: Probe, groups: Sequence[Group], relabel: bool) -> Model:
    pool = trainer.pool
    rows, targets = make_plan(groups, pool.y, pool.classes, relabel, spare=False)
    features, targets = trainer.measure(rows, lambda b: network.summaries(b.input("plain"))), targets[rows]
    subjects = None if pool.subjects is None else pool.subjects[rows]
    if hosts := training_hosts(pool, groups):
        features = np.concatenate([features, features_of(trainer, network, hosts.x)])
        targets = np.concatenate([targets, one_hot(hosts.y, pool.classes)])
        subjects = None if subjects is None else np.r_[subjects, subjects.max() + 1 + np.arange(len(hosts))]
    head = Head.solve(features, targets, subjects, network.widths if groups and not hosts else ())
    install_head(trainer, name, network, head)
    return Model(network, rows, head)


def retrain(trainer: Trainer, name: str, first: Network | None, groups: Sequence[Group], relabel: bool) -> Model:
    """`first` has learned from all the data, and lends its lower layers."""
    pool = trainer.pool
    rows, targets = make_plan(groups, pool.y, pool.classes, relabel, spare=True)
    network = trainer.network(name, rows=rows)
    has_head_start = first is not None and bool(lower_kernels(network))
    if first and not any(row["stage"] == name for row in trainer.history):
        inherit_lower_layers(network, first)
    epochs = math.ceil(_REPAIR_LENGTH * trainer.epochs) if has_head_start else trainer.epochs
    trainer.expect(sum(row["stage"] != name for row in trainer.history) + epochs)
    used, optimizer = rows, trainer.optimizer(name, network.parameters)
    if hosts := training_hosts(pool, groups):
        used = np.r_[rows, len(pool.y) + np.arange(len(hosts))]
        targets = np.concatenate([targets, one_hot(hosts.y, pool.classes)])

    def loss(batch: Batch) -> Tensor:
        return smoothed_cross_entropy(network(batch.input(network.training_view)).logits, batch.pick(targets)).mean()

    with trainer.using(pool.with_more(hosts)) if hosts else nullcontext():
        for epoch in trainer.stage(name, epochs):
            trainer.run(epoch, optimizer, used, loss)
    return Model(network, rows)


def lower_kernels(network: Network) -> list[Tensor]:
    """Those that a repair keeps. They may still see a trigger, but what it meant is in the upper ones.

    Frozen layers count toward the depth, so a network of which only the top is trained keeps nothing.
    """
    weights = [variable.value for variable in network.backbone.weights]
    kernels = [w for w in weights if w.ndim > 2] or [w for w in weights if w.ndim == 2]
    trained = set(map(id, network.parameters))
    return [k for k in kernels[: min(math.ceil(_KEPT_DEPTH * len(kernels)), len(kernels) - 1)] if id(k) in trained]


@torch.no_grad()
def inherit_lower_layers(network: Network, previous: Network) -> None:
    for fresh, trained in zip(lower_kernels(network), lower_kernels(previous), strict=True):
        fresh.copy_(trained)
