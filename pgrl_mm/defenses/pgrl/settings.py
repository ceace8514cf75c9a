"""PGRL's settings. docs/pgrl.md sets them beside the published values."""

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
    trusted_per_step: Count | None = 50  # None: all
    logit_scale: Positive = 8.0
    label_smoothing: Share = 0.1
    transport: bool = True
    transport_per_class: Whole = 32  # recent samples that are balanced together; 0 is each batch alone
    epsilon: Positive = 0.05
    sinkhorn_iterations: Count = 3
    marginals: Literal["uniform", "observed"] = "uniform"
    tolerance: NonNegative = 0.4  # by which a label's score may trail the best, under a ridge head
    fde_period: Count | None = None  # a tenth of the run, as published
    fde_features: Literal["maps", "training", "sphere"] = "maps"
    first_maps: bool = True
    trusted_rank: Count = 1
    share_above: Share = 0.9
    momentum: Share = 0.5
    umap_dimensions: Count = 10
    umap_epochs: Count = 50
