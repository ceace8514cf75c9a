"""Which network a run had and which variant of PGRL ran on it, as tables and summaries name them."""

from pathlib import Path

from ..backbones import HUB_MODELS
from ..settings import Settings

FROZEN, TRAINED = "frozen", "trained"
MEANINGS = {
    FROZEN: "PGRL's variant for frozen features fitted the head without the labels of its suspects.",
    TRAINED: "PGRL's Algorithm 1 trained without the labels that it doubted, and unlearned those of outliers.",
}
_OF_PGRL = ("pgrl", "pgrl-paper", "pgrl-authors", "lcv", "fde")


def backbone_of(settings: Settings) -> str:
    """Return a run's backbone by name, and whether it was frozen."""
    return Path(str(settings.backbone)).name + " (frozen)" * (settings.fine_tune == 0)


def variant_of(settings: Settings) -> str | None:
    """Return FROZEN or TRAINED for a run's recorded settings, or None if its defence is no form of PGRL."""
    if settings.defense not in _OF_PGRL:
        return None
    frozen = settings.backbone in HUB_MODELS and settings.fine_tune == 0
    return FROZEN if frozen and settings.defense_settings.get("fde_features") == "maps" else TRAINED
