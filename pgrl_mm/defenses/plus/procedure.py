"""What a run of pgrl-plus does on any network: train, audit, repair and verify until the plan stands."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import closing
from functools import partial
from typing import TypeVar

import numpy as np

from ...array_files import prefixed, under
from ...networks.network import Network
from ...networks.probe import Probe
from ...training.trainer import Trainer
from ..base import Defended, SecondOpinions
from .audit import Audit, audit
from .containment import flag_heads, softened
from .findings import exhibit, findings, notes, verdicts
from .groups import Group, removed_mask
from .observations import Observations
from .observer import Observer
from .proof import proofs, with_trials
from .repair import Model
from .settings import PlusSettings
from .verification import verify

T = TypeVar("T")
FIRST = "train"


class Procedure(ABC):
    """Each audit is kept in the trainer's state, so a resumed run follows the same plans."""

    def __init__(self, settings: PlusSettings, trainer: Trainer, network: Network) -> None:
        self._settings, self._trainer, self._network = settings, trainer, network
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
            model = first if first_serves else self._repair(number, result.groups)
            result = self._remembered(f"repair-{number}", partial(self._verified, model, result))
        return self._deliver(model, result)

    @abstractmethod
    def _train_first(self) -> tuple[Model, Audit, bool]:
        """Ordinary training, its audit, and whether it came to its end."""

    @abstractmethod
    def _repair(self, number: int, groups: Sequence[Group]) -> Model: ...

    def _verified(self, model: Model, result: Audit) -> Audit:
        groups = self._on_the_leader(lambda alone: verify(alone, model, result.groups, self._settings))
        return result._replace(groups=groups)

    def _audited(self, network: Network, seen: Callable[[], Observations], known: Sequence[Group] = ()) -> Audit:
        def examine(alone: Trainer) -> Audit:
            result = audit(seen(), self._settings, known)
            return result._replace(groups=with_trials(alone, network, result.groups, self._settings))

        return self._on_the_leader(examine)

    def _deliver(self, model: Model, result: Audit) -> Defended:
        pool, groups = (
            self._trainer.pool,
            [g for g in result.groups if g.members[0] < self._trainer.pool.untrusted_count],
        )
        flags = None
        if model.head:
            assert isinstance(model.network, Probe)
            head, groups = softened(model.head, model.rows, groups, self._settings)
            model.network.set_head(head.columns, head.scaling, head.calibrated())
            flags = flag_heads(head, model.rows, groups, self._settings.most_flagged)
        flagged = flags.groups.tolist() if flags else []
        shown = {
            group: exhibit(pool, group, groups, result.likely, number in flagged)
            for number, group in enumerate(groups, 1)
        }
        proven = self._on_the_leader(lambda alone: proofs(alone, model.network, groups, self._settings))
        removed = removed_mask(groups, len(pool.y))
        return Defended(
            model.network,
            verdicts(pool, result),
            findings(pool, shown, {groups[place]: proof for place, proof in proven.items()}),
            SecondOpinions(result.likely[pool.untrusted], np.where(removed, -1, result.deficit)[pool.untrusted]),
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
