"""What earlier releases of pgrl-plus stored, and what becomes of it."""

import numpy as np

from ...options import Options
from ...training.trainer import Trainer
from ..base import Retired


class RetiredSettings(Options):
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


def migrate_state(trainer: Trainer) -> None:
    """An earlier release's ordinary training goes on. Its repairs followed plans that are gone, so they start over."""
    state = trainer.state
    if not state or "layout" in state:
        state["layout"] = np.array(1)
        return
    positions = ("position", "strict") if "lap" in state else ("position", "strict", "mark_position")
    if state.get("lap", 0) or any(state[name].max() > 0.5 for name in positions if name in state):
        trainer.start_over()
    early_deficit = state.get("early_deficit", state.get("doubt", np.zeros(len(trainer.pool.y))))
    state.clear()
    state |= {"early_deficit": early_deficit, "layout": np.array(1)}
