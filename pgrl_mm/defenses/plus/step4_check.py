"""Steps 2 to 4 on a run's own data, with the witness that the run can have."""

import math
from contextlib import closing
from functools import partial

import numpy as np
import torch

from ...networks.network import Network
from ...training.plain import train_plainly
from ...training.trainer import Trainer
from ..pgrl.lcv import label_deficit
from ..principal import principal_points
from .findings import locate_mark
from .marks import Marks
from .step1_survey import Survey, input_coefficients, survey
from .step2_propose import Proposer
from .step2_spaces import FeatureSpace, InputSpace
from .step3_signs import Spaces
from .step3_transplant import Laboratory, Transplant
from .step3_witness import Witness
from .step4_decide import Standards
from .step4_judge import Judge

_SEARCHED_AXES = 256
_STAND_IN_LENGTH, _FEWEST_STAND_IN_EPOCHS = 0.35, 4


def proposer_for(
    points: np.ndarray, surveyed: Survey, labels: np.ndarray, inputs: InputSpace | None, rng: np.random.Generator
) -> Proposer:
    features = FeatureSpace(np.hstack([points[:, :_SEARCHED_AXES], surveyed.layers, surveyed.texture]), labels)
    return Proposer(labels, features, FeatureSpace(surveyed.texture.copy(), labels), inputs, rng)


class Check:
    """It runs in the first process alone."""

    def __init__(self, trainer: Trainer, rules: Standards, search_inputs: bool) -> None:
        self._trainer, self._rules, self._search_inputs = trainer, rules, search_inputs
        self._published: np.ndarray | None = None

    def search(self, surveyed: Survey, laboratory: Laboratory, marks: Marks, only_false_labels: bool) -> None:
        """Adds to `marks`, and to the state what the witness makes of each sample."""
        state, known = self._trainer.state, len(marks.all)
        points = self._published_points(laboratory.network)
        judge = self._judge(
            self._stand_in_points(surveyed, laboratory, marks) if points is None else points,
            surveyed,
            laboratory,
            marks,
        )
        judge.find_marks(marks, lambda donors, fixed: Transplant(laboratory, donors).best(fixed), only_false_labels)
        witness = judge.witness.stiff
        state["likely"], state["deficit"] = witness.scores.argmax(axis=1), witness.deficit
        for number in range(known, len(marks.all)):
            state |= locate_mark(laboratory, marks, number)

    def _judge(self, points: np.ndarray, surveyed: Survey, laboratory: Laboratory, marks: Marks) -> Judge:
        pool = self._trainer.pool
        inputs = InputSpace(partial(input_coefficients, pool), len(pool.y)) if self._search_inputs else None
        # To a network that learns, relabelled poison is hard at first, and then suddenly easy.
        rise = self._trainer.state["doubt"] - label_deficit(surveyed.logits, pool.y)
        return Judge(
            self._rules,
            proposer_for(points, surveyed, pool.y, inputs, laboratory.rng),
            Witness(points, pool.y, pool.classes, ~marks.members),
            Spaces(points, surveyed.texture),
            pool.everything >= pool.untrusted_count,
            [] if laboratory.network.is_probe else [rise],
        )

    def _published_points(self, network: Network) -> np.ndarray | None:
        pool = self._trainer.pool
        if self._published is None and (network.is_probe or pool.witness):
            backbone, seen = pool.witness or (None, pool)
            frozen = Network(seen.modality, backbone, pool.classes) if backbone else network
            with closing(self._trainer.on(seen, backbone)) as side:
                self._published = principal_points(partial(side.features, frozen), len(pool.y))
        return self._published

    def _stand_in_points(self, surveyed: Survey, laboratory: Laboratory, marks: Marks) -> np.ndarray:
        """From a network of our own that is trained without the likeliest group of each class."""
        pool, left_out = self._trainer.pool, marks.members
        judge = self._judge(principal_points(surveyed.layers.__getitem__, len(pool.y)), surveyed, laboratory, marks)
        for label in range(pool.classes):
            if cases := judge.cases(judge.candidates(label)):
                left_out[max(cases, key=lambda case: case.odds).candidate.members] = True
        epochs = min(
            self._trainer.epochs, max(_FEWEST_STAND_IN_EPOCHS, math.ceil(_STAND_IN_LENGTH * self._trainer.epochs))
        )
        with closing(self._trainer.on(pool, epochs=epochs)) as side:
            with torch.enable_grad():
                network = side.network("stand-in")
                train_plainly(side, "stand-in", network, np.flatnonzero(~left_out), epochs)
            return principal_points(survey(side, network, all_layers=True).layers.__getitem__, len(pool.y))
