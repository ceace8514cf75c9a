"""pgrl-plus where only a head is trained. The features never change, so one audit serves."""

from collections.abc import Sequence

from ...training.plain import train_plainly
from .audit import Audit
from .groups import Group
from .procedure import FIRST, Procedure
from .repair import Model, retrain, solve_head


class OnFrozenFeatures(Procedure):
    def _train_first(self) -> tuple[Model, Audit, bool]:
        trainer, network, rows = self._trainer, self._network, self._trainer.pool.everything
        if trainer.solves(network):
            model = solve_head(trainer, FIRST, network, [], relabel=False)
        else:
            train_plainly(trainer, FIRST, network, rows, trainer.epochs)
            model = Model(network, rows)
        return model, self._remembered(FIRST, self._audit), True

    def _audit(self) -> Audit:
        seen = self._observer.of_frozen(self._network)
        return self._audited(self._network, lambda: seen)

    def _repair(self, number: int, groups: Sequence[Group]) -> Model:
        name, trainer, relabel = f"repair-{number}", self._trainer, self._settings.unlearn
        if trainer.solves(self._network):
            return solve_head(trainer, name, self._network, groups, relabel)
        return retrain(trainer, name, None, groups, relabel)
