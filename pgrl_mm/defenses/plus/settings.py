"""The settings of pgrl-plus. docs/method.md explains them."""

from typing import Annotated

from ...options import CommaSeparated, OpenShare, Share, Whole
from .decision import Standards
from .retired import RetiredSettings


class PlusSettings(Standards, RetiredSettings):
    checks: Annotated[tuple[OpenShare, ...], CommaSeparated] = (0.35,)  # shares of the epochs, besides the end
    repairs: Whole = 2
    search_inputs: bool = True
    search_all_layers: bool = True
    unlearn: bool = True  # relabel samples with false labels, and not just leave them out
    most_flagged: Share = 0.05  # of ordinary inputs
