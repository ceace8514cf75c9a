"""pgrl-plus on a network that learns its own features. A frozen one, or a stand-in, judges the labels."""

import math
from collections.abc import Sequence
from functools import partial

from torch import Tensor

from ...array_files import prefixed, under
from ...networks.network import Network
from ...training.plain import smoothed_cross_entropy
from ...training.pool import Batch
from ..pgrl.lcv import label_deficit
from .audit import Audit
from .groups import Group
from .procedure import FIRST, Procedure
from .repair import Model, retrain

_EARLY_EPOCHS = 2


class OnTrainedNetwork(Procedure):
    def _train_first(self) -> tuple[Model, Audit, bool]:
        """It stops early where labels are shown false."""
        trainer, network, pool, state = self._trainer, self._network, self._trainer.pool, self._trainer.state
        shares = self._settings.checks if self._settings.repairs else ()
        checks = {trainer.epochs} | {math.ceil(share * trainer.epochs) for share in shares}
        optimizer = trainer.optimizer(FIRST, network.parameters)

        def loss(batch: Batch) -> Tensor:
            logits = network(batch.input()).logits
            seen.add(batch.rows, logits)
            return smoothed_cross_entropy(logits, batch.y).mean()

        for epoch in trainer.stage(FIRST, trainer.epochs):
            if under(f"audit/{FIRST}", state):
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
                    state |= prefixed(f"audit/{FIRST}", result.to_arrays())
        finished = sum(row["stage"] == FIRST for row in trainer.history) == trainer.epochs
        return Model(network, pool.everything), self._remembered(FIRST, lambda: self._audit(network)), finished

    def _audit(self, network: Network, known: Sequence[Group] = ()) -> Audit:
        seen = self._observer.of_trained(network, None if known else self._trainer.state.get("early_deficit"))
        judged = partial(self._observer.with_reference_features, seen, self._settings, known)
        return self._audited(network, judged, known)

    def _repair(self, number: int, groups: Sequence[Group]) -> Model:
        # A repair that did not work may owe that to the lower layers.
        first = self._network if number == 1 else None
        return retrain(self._trainer, f"repair-{number}", first, groups, self._settings.unlearn)

    def _verified(self, model: Model, result: Audit) -> Audit:
        """The repaired network shows what the first backdoor hid."""
        result = super()._verified(model, result)
        if not any(group.remains for group in result.groups):
            return result
        return self._audit(model.network, [group for group in result.groups if group.removed])
