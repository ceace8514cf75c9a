"""A last stage for Algorithm 1, which is this project's own.

LCV rejects hard samples as well as poison, so a short run never learns them. It also lets some of a weak trigger's
poison through. So the samples are judged once more, in groups: the poison is unlearned, and the rest trains.
"""

from collections.abc import Iterable

import numpy as np
from torch import Tensor

from ...training.optimizers import Optimizer
from ...training.pool import Batch
from ...training.trainer import Epoch
from ..base import Verdicts
from .algorithm import DISAGREES, FAR, Algorithm1, signed_loss
from .groups import Group, find_groups, spaces_of

# A network draws together what it has learned, so the hard samples form a group too, but a blurred one.
_SHARP, _FALSE_LABELS = 0.85, 0.9  # a separation, and a share of contradicted labels
_OVERLAP = 0.2


class WithReadmission(Algorithm1):
    def train_epoch(self, epoch: Epoch, optimizer: Optimizer) -> None:
        """Algorithm 1 at first, and then plain training under the weights that the review leaves."""
        settings, trainer, network, pool = self.settings, self.trainer, self.network, self.pool
        if epoch.number < max(1, round(settings.readmit_after * epoch.count)):
            return super().train_epoch(epoch, optimizer)
        planted = trainer.remember("planted", self._review)
        # What FDE has unlearned stays out, whatever the review makes of it.
        self.weights[:] = np.where(planted, -1, self.weights > 0)
        weights = np.r_[self.weights, np.ones(len(pool.trusted))]

        def loss(batch: Batch) -> Tensor:
            logits = network(batch.input(network.training_view)).logits
            return signed_loss(logits, batch.y, batch.pick(weights), settings.label_smoothing).mean()

        trainer.run(epoch, optimizer, pool.everything, loss)

    def verdicts(self) -> Verdicts:
        """The suspects are the samples that the last stage did not learn from."""
        if "planted" not in self.trainer.state:
            return super().verdicts()
        deficit = self.trainer.state["deficit"]
        reasons = np.where((deficit > 0) & self.settings.verifies_labels, f"{DISAGREES}; {FAR}", FAR)
        return Verdicts(self.weights <= 0, (3 - 2 * self.weights + deficit) / 6, reasons)

    def _review(self) -> np.ndarray:
        settings, trainer, count = self.settings, self.trainer, self.pool.untrusted_count
        spaces = spaces_of(trainer, self.peaks().__getitem__)
        groups = find_groups(spaces, self.pool.y, count, settings, trainer.seed)
        return trainer.cluster.from_leader(lambda: planted_samples(groups, count, settings.least_odds))


def planted_samples(groups: Iterable[Group], count: int, least_odds: float) -> np.ndarray:
    """Mask the members of the groups that look planted. Of groups that overlap, the sharpest counts."""
    planted = np.zeros(count, bool)
    for group in sorted(groups, key=lambda group: -group.signs.separation):
        is_sharp, contradicted = group.signs.separation > _SHARP, group.signs.contradicted
        is_likely = (is_sharp or contradicted > _FALSE_LABELS) and group.odds() > least_odds
        # Poison that the network has learned looks alike, as a natural group does, so its odds may be low.
        if (is_likely or (is_sharp and contradicted > 0.5)) and planted[group.rows].mean() < _OVERLAP:
            planted[group.rows] = True
    return planted
