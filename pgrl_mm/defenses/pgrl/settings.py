"""PGRL's settings. The defaults suit a processor; defense.py has the published ones."""

from typing import ClassVar, Literal

import numpy as np

from ...options import Count, NonNegative, Positive, Share, Whole
from ..base import Defense


class PgrlSettings(Defense):
    verifies_labels: ClassVar[bool] = True
    estimates_distance: ClassVar[bool] = True

    # The paper's own.
    warmup_steps: Whole | None = 50  # None: as many as a tenth of the epochs have
    transport: bool = True
    epsilon: Positive = 0.05  # ε
    sinkhorn_iterations: Count = 3
    marginals: Literal["uniform", "observed"] = "uniform"
    fde_period: Count | None = None  # in epochs; None: a tenth of the run
    umap_dimensions: Count = 10
    umap_epochs: Count = 50
    share_above: Share = 0.9  # of the densities, above τ
    momentum: Share = 0.5  # λ
    cosine_schedule: bool = False  # in place of the schedule of plain training

    # What the authors' code adds.
    weak_views: Count = 1
    strong_views: Whole = 0
    trusted_loss: bool = True  # the trusted samples teach after the warm-up too
    unit_prototypes: bool = True
    # FDE reads embeddings in the paper, the training pass's features in the authors' code, and peaks of maps here.
    fde_features: Literal["maps", "training", "sphere"] = "maps"

    # What this project adds, for short runs of small networks.
    warmup_rate: Positive = 0.5  # of the learning rate
    trusted_per_step: Count | None = 20  # at least one for each class; None: all
    logit_scale: Positive = 16.0  # short runs cannot grow the weights on a sphere
    label_smoothing: Share = 0.1  # certainty leaves unlearning no gradient
    transport_per_class: Whole = 32  # recent samples that are balanced together; 0 is each batch alone
    first_maps: bool = True  # deep layers forget a trigger, and its poison would regain weight
    # 2 takes the second nearest trusted sample, since UMAP may put one odd sample amid the poison.
    trusted_rank: Count | None = None  # None: 2, and 1 in the search for groups
    readmit_after: Share = 1 / 3  # the share of the epochs after which readmission.py takes over; 1 is never

    # Of the search for groups, in that stage and in the frozen variant.
    tolerance: NonNegative = 0.4  # by which a label's score may trail the best
    least_odds: float = -1.5  # the log-odds above which a group is suspect
    unlearning_odds: float = 0.0  # above these the frozen variant unlearns it, and does not just leave it out

    @property
    def iterations(self) -> int:
        return self.sinkhorn_iterations if self.transport else 0

    def shares(self, labels: np.ndarray) -> np.ndarray | None:
        """The classes' proportions under transport. None is equal shares."""
        return np.bincount(labels) if self.marginals == "observed" else None
