"""Ordinary training: the reference for every defence's accuracy, attack success and time."""

from ..training.plain import train_ordinarily
from ..training.trainer import Trainer
from .base import Defended, Defense


class Undefended(Defense):
    def fit(self, trainer: Trainer) -> Defended:
        network = trainer.network("main")
        train_ordinarily(trainer, "train", network, trainer.pool.everything)
        return Defended(network)
