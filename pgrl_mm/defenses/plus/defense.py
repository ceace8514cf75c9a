"""pgrl-plus: train normally, audit the data, and train again under the audit's plan if it asks for one."""

import math
from collections.abc import Callable, Sequence
from contextlib import closing
from functools import partial
from typing import Annotated, TypeVar

import numpy as np
from torch import Tensor

from ...array_files import prefixed, under
from ...networks.network import Network
from ...options import CommaSeparated, OpenShare, Share, Whole
from ...training.plain import smoothed_cross_entropy
from ...training.pool import Batch
from ...training.trainer import Trainer
from ..base import Defended, Defense, Testimony
from ..pgrl.lcv import label_deficit
from .audit import Audit, audit
from .containment import flag_heads, softened
from .decision import Standards
from .findings import exhibit, findings, notes, verdicts
from .groups import Group, mask_of
from .observer import Observer
from .proof import proofs, with_trials
from .repair import Model, retrain, solve_head
from .retired import RetiredSettings, migrate_state
from .verification import verify

T = TypeVar("T")
_EARLY_EPOCHS = 2
_FIRST = "train"


class PgrlPlus(Defense, Standards, RetiredSettings):
    wants_reference = True
    repairs_answers = True

    checks: Annotated[tuple[OpenShare, ...], CommaSeparated] = (0.35,)  # shares of the epochs, besides the end
    repairs: Whole = 2
    search_inputs: bool = True
    search_all_layers: bool = True
    unlearn: bool = True  # relabel samples with false labels, and not just leave them out
    most_flagged: Share = 0.05  # of ordinary inputs

    def fit(self, trainer: Trainer) -> Defended:
        migrate_state(trainer)
        return _Course(self, trainer).run()


class _Course:
    """One run. Each audit is kept in the trainer's state, so a resumed run follows the same plans."""

    def __init__(self, settings: PgrlPlus, trainer: Trainer) -> None:
        self._settings, self._trainer = settings, trainer
        self._observer = Observer(trainer, settings.search_inputs, settings.search_all_layers)

    def run(self) -> Defended:
        settings = self._settings
        first, result, finished = self._train_first()
        model, trained_under, number = first, _plan_of([]), 0
        while (plan := _plan_of(result.groups)) != trained_under or not (number or finished):
            # Taking a group back is no repair, and is never refused.
            if number >= settings.repairs and not plan <= trained_under:
                result = result.without_repairs(beyond=trained_under)
                continue
            number, trained_under = number + 1, plan
            first_serves = finished and not plan and not first.head  # a repair overwrites a solved head
            model = first if first_serves else self._repair(number, first.network, result.groups)
            result = self._remembered(f"repair-{number}", partial(self._verified, model, result))
        return self._deliver(model, result)

    def _train_first(self) -> tuple[Model, Audit, bool]:
        """Ordinary training, and whether it came to its end. It stops early where labels are shown false."""
        trainer, pool, state = self._trainer, self._trainer.pool, self._trainer.state
        network = trainer.network("main")
        if trainer.solves(network):
            model = solve_head(trainer, _FIRST, network, [], relabel=False)
            return model, self._remembered(_FIRST, lambda: self._audit(network)), True
        # A head is trained in less time than an audit takes.
        shares = () if network.is_probe or not self._settings.repairs else self._settings.checks
        checks = {trainer.epochs} | {math.ceil(share * trainer.epochs) for share in shares}
        optimizer = trainer.optimizer(_FIRST, network.parameters)

        def loss(batch: Batch) -> Tensor:
            logits = network(batch.view_for(network)).logits
            seen.add(batch.rows, logits)
            return smoothed_cross_entropy(logits, batch.y).mean()

        for epoch in trainer.stage(_FIRST, trainer.epochs):
            if under(f"audit/{_FIRST}", state):
                break
            seen = trainer.tally()
            trainer.run(epoch, optimizer, pool.everything, loss)
            if epoch.number < _EARLY_EPOCHS:
                state["early_deficit"] = (
                    state.get("early_deficit", 0) + label_deficit(seen.result(), pool.y) / _EARLY_EPOCHS
                )
            if epoch.number + 1 in checks - {trainer.epochs}:
                result = self._audit(network)
                if any(group.status == "relabelled" for group in result.groups):
                    state |= prefixed(f"audit/{_FIRST}", result.to_arrays())
        finished = sum(row["stage"] == _FIRST for row in trainer.history) == trainer.epochs
        return Model(network, pool.everything), self._remembered(_FIRST, lambda: self._audit(network)), finished

    def _audit(self, network: Network, known: Sequence[Group] = ()) -> Audit:
        early = None if network.is_probe or known else self._trainer.state.get("early_deficit")
        seen = self._observer.observe(network, early)

        def examine(alone: Trainer) -> Audit:
            own = seen if network.is_probe else self._observer.with_reference_features(seen, self._settings, known)
            result = audit(own, self._settings, known)
            return result._replace(groups=with_trials(alone, network, result.groups, self._settings))

        return self._on_the_leader(examine)

    def _repair(self, number: int, first: Network, groups: Sequence[Group]) -> Model:
        name, trainer, relabel = f"repair-{number}", self._trainer, self._settings.unlearn
        if trainer.solves(first):
            return solve_head(trainer, name, first, groups, relabel)
        # A repair that did not work may owe that to the lower layers.
        return retrain(trainer, name, first if number == 1 else None, groups, relabel)

    def _verified(self, model: Model, result: Audit) -> Audit:
        groups = self._on_the_leader(lambda alone: verify(alone, model, result.groups, self._settings))
        # A frozen network sees the same after a repair. Another now shows what the first backdoor hid.
        if model.network.is_probe or not any(group.remains for group in groups):
            return result._replace(groups=groups)
        return self._audit(model.network, [group for group in groups if group.removed])

    def _deliver(self, model: Model, result: Audit) -> Defended:
        pool, groups = (
            self._trainer.pool,
            [g for g in result.groups if g.members[0] < self._trainer.pool.untrusted_count],
        )
        flags = None
        if model.head:
            head, groups = softened(model.head, model.rows, groups, self._settings)
            model.network.set_head(head.scaling, head.calibrated())
            flags = flag_heads(head, model.rows, groups, self._settings.most_flagged)
        flagged = flags.groups.tolist() if flags else []
        shown = {
            group: exhibit(pool, group, groups, result.likely, number in flagged)
            for number, group in enumerate(groups, 1)
        }
        proven = self._on_the_leader(lambda alone: proofs(alone, model.network, groups, self._settings))
        removed = mask_of([group for group in groups if group.removed], len(pool.y))
        return Defended(
            model.network,
            verdicts(pool, result),
            findings(pool, shown, {groups[place]: proof for place, proof in proven.items()}),
            Testimony(result.likely[pool.untrusted], np.where(removed, -1, result.deficit)[pool.untrusted]),
            list(shown.values()),
            flags,
            notes(result._replace(groups=groups), has_flags=flags is not None),
        )

    def _remembered(self, name: str, compute: Callable[[], Audit]) -> Audit:
        if not under(f"audit/{name}", self._trainer.state):
            self._trainer.state |= prefixed(f"audit/{name}", compute().to_arrays())
        return Audit.from_arrays(under(f"audit/{name}", self._trainer.state))

    def _on_the_leader(self, work: Callable[[Trainer], T]) -> T:
        def alone() -> T:
            with closing(self._trainer.on(self._trainer.pool)) as side:
                return work(side)

        return self._trainer.cluster.from_leader(alone)


def _plan_of(groups: Sequence[Group]) -> frozenset[tuple[str, bytes]]:
    return frozenset(group.key for group in groups if group.removed)
