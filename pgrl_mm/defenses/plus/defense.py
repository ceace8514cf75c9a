"""pgrl-plus: train normally, look for groups that share a mark, ask a witness, and train again if need be."""

import math
from typing import Annotated

import numpy as np
import torch
from torch import Tensor

from ...array_files import Arrays
from ...networks.network import Network
from ...options import CommaSeparated, OpenShare, Whole
from ...training.plain import smoothed_cross_entropy
from ...training.pool import Batch
from ...training.trainer import Epoch, Trainer
from ..base import Defended, Defense, Retired, Testimony, Verdicts
from ..pgrl.lcv import label_deficit
from .findings import findings
from .marks import Marks
from .step1_survey import Survey, survey
from .step3_transplant import Laboratory
from .step4_check import Check
from .step4_decide import Standards
from .step5_repair import Guard, inherit_lower_layers, lower_kernels, needing_a_guard
from .step6_verify import verify_marks, verify_prices, widen_survivors

_EARLY_EPOCHS = 2
_REPAIR_LENGTH = 0.7  # of the epochs


class PgrlPlus(Defense, Standards):
    wants_witness = True

    checks: Annotated[tuple[OpenShare, ...], CommaSeparated] = (0.35,)  # shares of the epochs, besides the end
    repairs: Whole = 2
    search_inputs: bool = True
    search_all_layers: bool = True
    unlearn: bool = True

    disagreeing_share: Retired = None
    least_variety: Retired = None
    least_separation: Retired = None
    most_elsewhere: Retired = None
    joint_search: Retired = None
    most_in_between: Retired = None
    mixed_variety: Retired = None
    least_disagreement: Retired = None
    joint_search_from: Retired = None
    loose_groups: Retired = None
    least_strangers: Retired = None
    stranger_ratio: Retired = None
    strict_quota: Retired = None

    def fit(self, trainer: Trainer) -> Defended:
        """Training goes in laps. The first is ordinary training, and each later one goes without some groups."""
        state, pool = trainer.state, trainer.pool
        _begin(trainer)
        check, lap = Check(trainer, self, self.search_inputs), int(state["trained_lap"])
        network = trainer.network(_network_name(lap), rows=_taught(trainer))
        # If every group comes back, this is the network to deliver.
        first = trainer.network("main") if lap and state["first_finished"] else network
        while True:
            lap = int(state["lap"])
            if state["trained_lap"] < lap:
                network = _restart(trainer, network, lap)
            self._train_lap(trainer, check, network, lap)
            if state["lap"] == lap:
                break
        marks, rows = Marks(state, pool.y), pool.untrusted
        found = findings(trainer, marks)
        return Defended(
            first if state["first_finished"] and not marks.set_aside.any() else network,
            _verdicts(trainer),
            found,
            Testimony(state["likely"][rows], np.where(marks.set_aside, -1, state["deficit"])[rows]),
            [group for finding in found for group in finding.exhibits],
        )

    def _train_lap(self, trainer: Trainer, check: Check, network: Network, lap: int) -> None:
        pool, state, stage = trainer.pool, trainer.state, _stage_name(lap)
        has_head_start = lap == 1 and bool(lower_kernels(network))
        epochs = math.ceil(_REPAIR_LENGTH * trainer.epochs) if has_head_start else trainer.epochs
        # A head is trained in less time than a check takes.
        checks = {epochs} | {math.ceil(share * epochs) for share in self.checks if lap == 0 and not network.is_probe}
        trainer.expect(sum(row["stage"] != stage for row in trainer.history) + epochs)
        optimizer = trainer.optimizer(stage, network.parameters)

        def loss(batch: Batch) -> Tensor:
            logits = network(batch.view_for(network)).logits
            seen.add(batch.rows, logits)
            learned = smoothed_cross_entropy(logits, batch.y) * batch.pick(taught)
            return (learned + guard.loss(batch.rows, logits, batch.y, epoch.progress)).mean()

        for epoch in trainer.stage(stage, epochs):
            if state["lap"] > lap:
                return
            marks, seen = Marks(state, pool.y), trainer.tally()
            guarded = (
                needing_a_guard(trainer, network, marks, epoch.rng) if self.unlearn and lap and epoch.number else []
            )
            taught, guard = ~marks.set_aside | (lap == 0), Guard(marks, pool.y, guarded)
            trainer.run(epoch, optimizer, np.r_[np.flatnonzero(taught), guard.rows()], loss)
            if lap == 0 and epoch.number < _EARLY_EPOCHS:
                state["doubt"] = state["doubt"] + label_deficit(seen.result(), pool.y) / _EARLY_EPOCHS
            if epoch.number + 1 in checks:
                self._check(trainer, check, network, epoch, lap)
            epoch.log["suspects"] = int(_verdicts(trainer).suspect.sum())

    def _check(self, trainer: Trainer, check: Check, network: Network, epoch: Epoch, lap: int) -> None:
        surveyed = survey(trainer, network, self.search_all_layers)
        examined = trainer.cluster.from_leader(lambda: self._examine(trainer, check, network, surveyed, epoch, lap))
        trainer.state.update(examined)

    @torch.no_grad()
    def _examine(
        self, trainer: Trainer, check: Check, network: Network, surveyed: Survey, epoch: Epoch, lap: int
    ) -> Arrays:
        state, rng, at_the_end = trainer.state, epoch.rng.spawn(1)[0], epoch.number + 1 == epoch.count
        marks, right = Marks(state, trainer.pool.y), surveyed.logits.argmax(axis=1) == trainer.pool.y
        laboratory, aside = Laboratory(trainer, network, np.flatnonzero(right & ~marks.members), rng), marks.set_aside
        if lap == 0:
            state["first_finished"] = np.array(at_the_end)
        elif not verify_prices(marks, right, self):
            # Taking a group back is no repair, and is never refused.
            state["lap"] = np.array(lap + (marks.set_aside.any() or not state["first_finished"]))
            return state
        verify_marks(marks, laboratory, right, self)
        may_repair = state["repairs"] < self.repairs
        widened = may_repair and widen_survivors(marks)
        # A frozen network sees the same after a repair. Before the end, only false labels are worth stopping for.
        if lap == 0 or not network.is_probe:
            check.search(surveyed, laboratory, marks, only_false_labels=not at_the_end or (lap > 0 and not may_repair))
        if may_repair and (widened or (marks.set_aside & ~aside).any()):
            state["lap"], state["repairs"] = np.array(lap + 1), state["repairs"] + 1
        return state


def _begin(trainer: Trainer) -> None:
    state, zeros = trainer.state, np.zeros(len(trainer.pool.y))
    if state and "repairs" not in state:
        # Earlier releases removed groups without asking a witness, and what they removed cannot be put back.
        if any(state[name].max() > 0.5 for name in ("position", "strict", "mark_position") if name in state):
            trainer.start_over()
        else:
            doubt = state.get("early_deficit", state.get("doubt", zeros))
            state.clear()
            state["doubt"] = doubt
    defaults = {"doubt": zeros, "deficit": zeros - 1, "likely": trainer.pool.y, "first_finished": False}
    for name, value in (defaults | dict.fromkeys(("lap", "trained_lap", "repairs"), 0)).items():
        state.setdefault(name, np.array(value))


def _restart(trainer: Trainer, previous: Network, lap: int) -> Network:
    network = trainer.network(_network_name(lap), rows=_taught(trainer))
    if lap == 1:
        inherit_lower_layers(network, previous)
    still_needed = lap == 1 and trainer.state["first_finished"]
    trainer.forget(None if still_needed else _network_name(lap - 1), _stage_name(lap - 1))
    trainer.state["trained_lap"] = np.array(lap)
    return network


def _taught(trainer: Trainer) -> np.ndarray:
    return np.flatnonzero(~Marks(trainer.state, trainer.pool.y).set_aside)


def _verdicts(trainer: Trainer) -> Verdicts:
    """Scores run from 0 to 1 by the witness's doubt, and from 1 to 2 inside a group."""
    marks, rows = Marks(trainer.state, trainer.pool.y), trainer.pool.untrusted
    score = np.where(marks.members, 1 + np.tanh(marks.position), (1 + np.tanh(trainer.state["deficit"])) / 2)
    undecided = np.flatnonzero((marks.members & ~marks.set_aside)[rows])
    return Verdicts(marks.set_aside[rows], score[rows], "it belongs to an outlying group", undecided.tolist())


def _network_name(lap: int) -> str:
    return _stage_name(lap) if lap else "main"


def _stage_name(lap: int) -> str:
    return f"repair-{lap}" if lap else "train"
