"""The backbone that a run's settings name."""

from typing import Any

from ...catalog import BACKBONES
from ...networks.network import Backbone
from ...settings import Settings


def open_backbone(settings: Settings, own_backbone: Any) -> tuple[Backbone, list[str]]:
    """Also returns notes for the user. It is called before the run is recorded, so it may refuse."""
    return BACKBONES.load(str(settings.backbone)) if own_backbone is None else own_backbone, []
