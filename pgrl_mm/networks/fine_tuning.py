"""Freezing the lower part of a backbone."""

from itertools import accumulate, pairwise
from typing import Any

from ..backend import layers
from ..errors import PgrlError
from .graph import Graph, has_kernel, layers_in


def fine_tune_top(model: Any, share: float) -> None:
    """Train about this share of the convolutions and dense layers, in whole blocks from the top. Freeze the rest."""
    graph = Graph(model)
    below = [0, *accumulate(has_kernel(call.layer) for call in graph.calls)]
    cuts = [0, *_block_starts(graph), len(graph.calls)]
    if len(cuts) == 2 and 0 < share < 1:
        raise PgrlError(
            f"fine_tune={share:g} needs a backbone with blocks that can be told apart, and this one shows none. "
            "Use 0 or 1, or set `trainable` on its layers yourself."
        )
    cut = min(cuts, key=lambda position: abs(below[position] - (1 - share) * below[-1]))
    model.trainable = True
    for call in graph.calls[:cut]:
        for layer in layers_in(call.layer):
            layer.trainable = False
    # Depthwise kernels hold few weights, but on a processor their gradients take a good part of a step.
    for layer in layers_in(model) if cut else ():
        if isinstance(layer, layers.DepthwiseConv2D):
            layer.trainable = False


def _block_starts(graph: Graph) -> list[int]:
    """Where one tensor carries everything and enters a block, but not inside the wide part of a bottleneck."""
    calls = graph.calls
    # Between two narrows lies one layer, or a whole block with its shortcut.
    spans = pairwise(graph.narrows())
    starts = [start for start, stop in spans if any(has_kernel(call.layer) for call in calls[start:stop])]
    channels = [calls[start - 1].shape[-1] or 0 for start in starts]
    above_first = [any(has_kernel(call.layer) for call in calls[:start]) for start in starts]
    return [start for i, start in enumerate(starts) if above_first[i] and channels[i] <= min(channels[i:])]
