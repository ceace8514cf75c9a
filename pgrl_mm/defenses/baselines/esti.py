"""ESTI: clean and poison models split the data in turn; poison then goes to a trap class.

It follows the PGRL authors' copy, since no official code was found. That copy uses a real class as the trap; ours has
an extra output, which the saved model drops, so a trapped input gets its second-best class. A shortened stage raises
its rate in proportion, up to the run's, or the slow decoy stages would learn nothing in two epochs. The first stage
has 200 steps, not 1,250 (seed_steps), and heavy views are RandAugment. Where the losses have no peak or valley, the
split is at their mean.
"""

import math
from functools import partial
from typing import Literal, NamedTuple

import numpy as np
import torch.nn.functional as F
from scipy.signal import find_peaks
from scipy.stats import gaussian_kde
from torch import Tensor

from ...modalities.base import View
from ...networks.network import Network
from ...options import Count, Share
from ...seeds import derive_rng
from ...training.pool import Batch
from ...training.trainer import Trainer
from ..base import Defended, Defense, Verdicts
from .parts import sample_losses, scaled, with_trusted

Rule = Literal["last peak", "first valley", "last valley"]


class Stage(NamedTuple):
    model: str  # a name that returns continues that model
    epochs: int
    rate: float  # relative to the run's learning rate, which stands for the published 0.01
    rule: Rule | None
    poison_from: int | None = None  # the stage whose poison pool it trains on
    clean_from: int | None = None
    decoys: bool = False


STAGES = {
    1: Stage("main", 100, 0.1, "last peak"),
    2: Stage("poison-2", 50, 0.5, "first valley", poison_from=1),
    3: Stage("main", 100, 1, "last valley", clean_from=2),
    4: Stage("poison-4", 100, 1, "first valley", poison_from=3),
    5: Stage("poison-5", 100, 0.01, "first valley", poison_from=3, decoys=True),
    6: Stage("poison-6", 100, 1, "first valley", poison_from=5, decoys=True),
    7: Stage("poison-7", 100, 0.01, "first valley", poison_from=6, decoys=True),
    8: Stage("main", 100, 1, "first valley", poison_from=7, clean_from=6),
    9: Stage("main", 25, 1, "first valley", poison_from=8, clean_from=8),
    10: Stage("main", 25, 1, "first valley", poison_from=9, clean_from=9),
    11: Stage("main", 100, 1, None, poison_from=10, clean_from=10),
}
_MAIN_MODEL_EPOCHS = 350  # on the training set; --epochs stands for these
_SEED_STEPS = 1250


def density_threshold(losses: np.ndarray, rule: Rule, sparse_share: float = 0.001) -> float:
    """A peak or valley of the losses' density, or their mean if there is none."""
    counts, edges = np.histogram(losses.astype(np.float64), 100)
    dense = losses[counts[np.digitize(losses, edges[1:-1])] > sparse_share * len(losses)]
    if len(dense) < 2 or np.ptp(dense) < 1e-9:
        return float(losses.mean())
    grid = np.linspace(dense.min(), dense.max(), 1000)
    density = gaussian_kde(dense)(grid)
    points = find_peaks(density if rule == "last peak" else -density)[0]
    return float(grid[points[0 if rule == "first valley" else -1]] if len(points) else losses.mean())


def poison_pool(losses: np.ndarray, number: int) -> np.ndarray:
    """A low loss means clean to the main model, and poison to a poison model."""
    stage = STAGES[number]
    assert stage.rule
    low = losses <= density_threshold(losses, stage.rule, 0.00005 if number == 10 else 0.001)
    return ~low if stage.model == "main" else low


def wrong_labels(labels: np.ndarray, classes: int, rng: np.random.Generator) -> np.ndarray:
    return (labels + 1 + rng.permutation(len(labels)) % (classes - 1)) % classes


class Esti(Defense):
    decoy_share: Share = 0.7
    seed_steps: Count = 200  # of stage 1, on the trusted set

    def fit(self, trainer: Trainer) -> Defended:
        lengths = {n: scaled(stage.epochs, _MAIN_MODEL_EPOCHS, trainer.epochs) for n, stage in STAGES.items()} | {1: 1}
        trainer.expect(sum(lengths.values()))
        main = trainer.network("main", extra_classes=1)
        pools: dict[int, np.ndarray] = {}
        for number, stage in STAGES.items():
            network = main if stage.model == "main" else trainer.network(stage.model)
            self._train(trainer, network, number, lengths[number], pools)
            if stage.rule:
                losses = trainer.remember(f"losses-{number}", partial(sample_losses, trainer, network))
                pools[number] = poison_pool(losses, number)
        return Defended(_without_trap(trainer, main), Verdicts(pools[10], losses, "in the poison pool"))

    def training_set(
        self, trainer: Trainer, number: int, pools: dict[int, np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A stage's rows, then each sample's label and whether it is augmented."""
        stage, pool = STAGES[number], trainer.pool
        nobody = np.zeros(pool.untrusted_count, bool)
        poison = pools[stage.poison_from] if stage.poison_from else nobody
        labels, augmented = pool.y.copy(), np.ones(len(pool.y), bool)
        augmented[np.flatnonzero(poison)] = False
        if stage.model == "main":
            labels[np.flatnonzero(poison)] = pool.classes
            clean = ~pools[stage.clean_from] if stage.clean_from else nobody
            return with_trusted(trainer, poison | clean), labels, augmented
        rows = np.flatnonzero(poison)
        if stage.decoys:
            rng = derive_rng(trainer.seed, "decoys", number)
            clean = rng.permutation(np.flatnonzero(~pools[4] & ~poison))
            decoys = clean[: math.floor(self.decoy_share * len(clean))]
            labels[decoys] = wrong_labels(labels[decoys], pool.classes, rng)
            rows = np.concatenate([rows, decoys])
        return rows, labels, augmented

    def relative_rate(self, number: int, epochs: int) -> float:
        """A shortened stage keeps its rate times its length, or a slow one would end before it has fitted anything."""
        stage = STAGES[number]
        shortening = _SEED_STEPS / self.seed_steps if number == 1 else stage.epochs / epochs
        return min(stage.rate * max(shortening, 1), 1)

    def _train(
        self, trainer: Trainer, network: Network, number: int, epochs: int, pools: dict[int, np.ndarray]
    ) -> None:
        rows, labels, augmented = self.training_set(trainer, number, pools)
        kind: View = "strong" if number in (1, 3) else "weak"

        def loss(batch: Batch) -> Tensor:
            view, still = batch.view(kind), ~batch.pick(augmented)
            view[still] = batch.view("plain")[still]
            return F.cross_entropy(network(view).logits, batch.pick(labels))

        rate = trainer.schedule.learning_rate * self.relative_rate(number, epochs)
        optimizer = trainer.optimizer(f"stage-{number}", network.parameters, learning_rate=rate)
        steps, size = (self.seed_steps, 8) if number == 1 else (None, None)
        for epoch in trainer.stage(f"stage-{number}", epochs):
            trainer.run(epoch, optimizer, rows, loss, steps, size)


def _without_trap(trainer: Trainer, trapped: Network) -> Network:
    """A deployed model answers only with real classes."""
    network = trainer.network("deployed")
    network.backbone.set_weights(trapped.backbone.get_weights())
    network.head.set_weights([weights[..., :-1] for weights in trapped.head.get_weights()])
    return network
