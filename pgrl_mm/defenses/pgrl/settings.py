"""PGRL's settings. The defaults suit a processor; defense.py has the published ones."""

from typing import ClassVar, Literal

from ...options import Count, NonNegative, Positive, Share, Whole
from ..base import Defense


class PgrlSettings(Defense):
    verifies_labels: ClassVar[bool] = True
    estimates_distance: ClassVar[bool] = True
    learns_from_trusted: ClassVar[bool] = True  # after the warm-up too
    unit_prototypes: ClassVar[bool] = True

    warmup_steps: Whole | None = 100  # None: as many as a tenth of the epochs have, as published
    warmup_rate: Positive = 0.5  # of the learning rate
    weak_views: Count = 1
    strong_views: Whole = 1
    trusted_per_step: Count | None = 50  # at least one for each class; None: all
    logit_scale: Positive = 8.0  # short runs cannot grow the weights on a sphere
    label_smoothing: Share = 0.1  # certainty leaves unlearning no gradient
    transport: bool = True
    transport_per_class: Whole = 32  # recent samples that are balanced together; 0 is each batch alone
    epsilon: Positive = 0.05
    sinkhorn_iterations: Count = 3
    marginals: Literal["uniform", "observed"] = "uniform"
    tolerance: NonNegative = 0.4  # by which a label's score may trail the best, under a ridge head
    fde_period: Count | None = None  # a tenth of the run, as published
    fde_features: Literal["maps", "training", "sphere"] = "maps"  # the last maps, or those of the training pass
    first_maps: bool = True  # or texture: deep layers forget a trigger, and its poison would regain weight
    trusted_rank: Count = 1  # 2 takes the second nearest trusted sample
    share_above: Share = 0.9
    momentum: Share = 0.5
    umap_dimensions: Count = 10
    umap_epochs: Count = 50
