"""pgrl-plus: audit on frozen features, make the plan, and train once. docs/method.md explains it."""

import math
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from scipy.special import softmax

from ...array_files import prefixed, under
from ...networks.network import Network
from ...networks.probe import Probe, build_network
from ...options import Words
from ...seeds import derive_rng
from ...training.head import Head
from ...training.outside import trainer_for
from ...training.plain import install_head, solve_head, train_plainly
from ...training.trainer import Trainer
from ..base import Defended, Defense
from .audit import Audit, audit
from .decision import Standards, TrainingPlan, make_plan
from .findings import defended, flag_heads
from .groups import mask_of, removed_mask
from .observations import Observations
from .observe import features_for_audit, observe
from .teaching import Lessons, make_lessons, train_by

_SPARED_EVERY = 5
_STAND_IN_LENGTH, _FEWEST_STAND_IN_EPOCHS, _GROUPS_FOR_EACH_CLASS = 0.35, 4, 5


class PgrlPlus(Defense, Standards):
    wants_reference = True
    repairs_answers = True

    search_inputs: bool = True
    search_all_layers: bool = True  # of a trained network
    unlearn: bool = True  # relabel samples with false labels, and not just leave them out
    skip_edits: Words = ()  # effects that are no evidence, so that an experiment's own trigger is not known

    def fit(self, trainer: Trainer) -> Defended:
        network = trainer.network("main")
        with ExitStack() as sides:
            reference = _Reference(self, trainer, network, sides)
            result = _remembered(trainer, "frozen", lambda: audit(reference.seen, self))
            if isinstance(network, Probe):
                return self._solve(trainer, network, result)
            return self._train(trainer, network, result, reference)

    def _plan(self, trainer: Trainer, result: Audit) -> TrainingPlan:
        return make_plan(result.groups, trainer.pool.y, trainer.pool.classes, self.unlearn)

    def _solve(self, trainer: Trainer, network: Probe, result: Audit) -> Defended:
        plan, pool = self._plan(trainer, result), trainer.pool
        head = solve_head(trainer, network, *plan)
        install_head(trainer, "train", network, head)
        unseen = np.full(len(pool.y), -1)
        if len(tried := np.flatnonzero(_relabelled(result))):
            scores = (
                head.fit.left_out(np.searchsorted(plan.rows, tried)) if self.unlearn else trainer.logits(network, tried)
            )
            unseen[tried] = scores.argmax(axis=1)
        return defended(pool, network, result, unseen, flag_heads(head, plan.rows, result.shown(pool.untrusted_count)))

    def _train(self, trainer: Trainer, network: Network, result: Audit, reference: "_Reference") -> Defended:
        """A trained network may see a trigger that the frozen one does not, so its features are searched once."""

        def train(name: str, network: Network, result: Audit) -> np.ndarray:
            """Returns the relabelled rows that took no part, so that the network can be tried on them."""
            plan, spared = self._plan(trainer, result), np.flatnonzero(_relabelled(result))[::_SPARED_EVERY]
            lessons = trainer.cluster.from_leader(lambda: reference.lessons(plan))
            train_by(trainer, name, network, plan._replace(rows=np.setdiff1d(plan.rows, spared)), lessons)
            return spared

        def search_again() -> Audit:
            with closing(trainer.on(pool)) as side:
                layers = features_for_audit(side, network, self.search_all_layers)
            found = audit(replace(reference.seen, layers=layers), self, [g for g in result.groups if g.removed])
            return found.with_doubts_of(result)

        pool, spared = trainer.pool, train("train", network, result)
        again = _remembered(trainer, "trained", search_again)
        if (removed_mask(again.groups, len(pool.y)) & ~removed_mask(result.groups, len(pool.y))).any():
            trainer.forget(None, "train")
            network = trainer.network("repair")
            spared = train("repair", network, again)
        unseen = np.full(len(pool.y), -1)
        if len(spared):
            unseen[spared] = trainer.logits(network, spared).argmax(axis=1)
        return defended(pool, network, again, unseen, None)


class _Reference:
    """A network that has not learned the poison. Only the first process uses it."""

    def __init__(self, settings: PgrlPlus, trainer: Trainer, network: Network, sides: ExitStack) -> None:
        self._settings, self._trainer, self._student, self._sides = settings, trainer, network, sides

    @cached_property
    def seen(self) -> Observations:
        if self._frozen:
            return self._observe(*self._frozen)
        return replace(self._observe(*self._stand_in()), network="stand-in")

    def lessons(self, plan: TrainingPlan) -> Lessons | None:
        """For a network that learns all its kernels. A pretrained one knows enough."""
        if not self._frozen or any(len(v.shape) > 1 for v in self._student.backbone.non_trainable_weights):
            return None
        side, network = self._frozen
        head: Head = solve_head(side, network, *plan)

        def teacher(stored: np.ndarray) -> np.ndarray:
            with closing(trainer_for(side, network, stored)) as outside:
                return softmax(head.scores(features_for_audit(outside, network)) / head.temperature, axis=1)

        return make_lessons(side.pool, plan, teacher, derive_rng(side.seed, "lessons"))

    @cached_property
    def _frozen(self) -> tuple[Trainer, Probe] | None:
        pool = self._trainer.pool
        if isinstance(self._student, Probe):
            return self._sides.enter_context(closing(self._trainer.on(pool))), self._student
        if pool.reference is None:
            return None
        backbone, pool = pool.reference
        network = build_network(pool.modality, backbone, pool.classes)
        assert isinstance(network, Probe)
        return self._sides.enter_context(closing(self._trainer.on(pool, backbone))), network

    def _stand_in(self) -> tuple[Trainer, Network]:
        """Without the hub: the run's own network, trained briefly without the likeliest group of each class."""
        pool, epochs = self._trainer.pool, self._trainer.epochs
        epochs = min(epochs, max(_FEWEST_STAND_IN_EPOCHS, math.ceil(_STAND_IN_LENGTH * epochs)))
        side = self._sides.enter_context(closing(self._trainer.on(pool, epochs=epochs)))

        @torch.enable_grad()
        def trained(name: str, rows: np.ndarray) -> Network:
            train_plainly(side, name, network := side.network(name), rows, epochs)
            return network

        seen = self._observe(side, trained("first", pool.everything))
        groups = audit(seen, self._settings, shown=_GROUPS_FOR_EACH_CLASS * pool.classes).groups
        likeliest = {group.label: group for group in reversed(groups)}
        left_out = mask_of([*likeliest.values(), *(group for group in groups if group.removed)], len(pool.y))
        return side, trained("stand-in", np.flatnonzero(~left_out))

    def _observe(self, side: Trainer, network: Network) -> Observations:
        seen = observe(side, network, self._settings.skip_edits)
        return seen if self._settings.search_inputs else replace(seen, inputs=None)


def _remembered(trainer: Trainer, name: str, compute: Callable[[], Audit]) -> Audit:
    """The first process computes it, and the checkpoint keeps it, so that a resumed run follows the same plan."""
    if not under(name, trainer.state):
        trainer.state |= prefixed(name, trainer.cluster.from_leader(compute).to_arrays())
    return Audit.from_arrays(under(name, trainer.state))


def _relabelled(result: Audit) -> np.ndarray:
    return mask_of([group for group in result.groups if group.status == "relabelled"], len(result.likely))
