"""Reaching inside a backbone, for the baselines that read its feature maps."""

from typing import Any

import torch
from torch import Tensor

from ...backend import layers
from ...errors import PgrlError
from ...networks.network import Network


@torch.no_grad()
def channel_peaks(network: Network, view: Tensor) -> list[Tensor]:
    """Each channel's spatial maximum, for all but the first quarter of the convolutions."""
    peaks = []

    def observe(layer: Any, output: Tensor) -> None:
        if isinstance(layer, layers.Conv1D | layers.Conv2D):
            peaks.append(output.flatten(1, -2).amax(dim=1))

    network(view, training=False, observe=observe)
    if not peaks:
        raise PgrlError("This defence needs a backbone with convolutions. Choose another --backbone.")
    return peaks[len(peaks) // 4 :]


@torch.no_grad()
def last_feature_map(network: Network, view: Tensor) -> Tensor:
    maps: list[Tensor] = []

    def observe(layer: Any, output: Tensor) -> None:
        if output.ndim > 2:
            maps[:] = [output]

    network(view, training=False, observe=observe)
    if not maps:
        raise PgrlError("This defence needs a backbone with a feature map. Choose another --backbone.")
    return maps[0]
