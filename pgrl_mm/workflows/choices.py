"""The network and input size that a run gets where the user named none. Nothing here imports torch."""

from ..data.dataset import Plan
from ..settings import Settings


def choose_network(plan: Plan, settings: Settings) -> Settings:
    small = "small-cnn" if len(plan.train) < 30_000 else "medium-cnn"
    return settings.changed(backbone=settings.backbone or (small if plan.modality == "image" else "tc-resnet"))
