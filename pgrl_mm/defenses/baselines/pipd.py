"""Progressive Isolation of Poisoned Data (Chen et al., 2024), followed by ABL's last two stages.

The official code only isolates. Starting from the 1 % lowest and 20 % highest losses is inferred from its file names,
and the final training is ABL's, as in the PGRL paper.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ...backend import layers
from ...networks.network import Network
from ...options import Count, OpenShare
from ...training.trainer import Trainer
from ..base import Defended, Verdicts
from .abl import Abl
from .parts import layer_outputs, lowest


def natural_break(values: np.ndarray) -> float:
    """The smallest value of the upper group in the exact two-means (Jenks) split."""
    ordered = np.sort(values).astype(np.float64)
    left = np.arange(1, len(ordered))
    between = np.cumsum(ordered - ordered.mean())[:-1] ** 2 / (left * (len(ordered) - left))
    return float(ordered[between.argmax() + 1])


def telling_channels(
    peaks: np.ndarray, widths: Sequence[int], suspect: np.ndarray, clean: np.ndarray, share: float
) -> np.ndarray:
    gap = peaks[suspect].max(axis=0) - peaks[clean].mean(axis=0) - 3 * peaks[clean].std(axis=0)
    per_layer = np.split(np.arange(len(gap)), np.cumsum(widths)[:-1])
    return np.concatenate([layer[np.argsort(-gap[layer])[: math.ceil(share * len(layer))]] for layer in per_layer])


def channel_peaks(network: Network, view: Tensor) -> list[Tensor]:
    """Each channel's spatial maximum, for all but the first quarter of the convolutions."""
    peaks = [maps.flatten(1, -2).amax(dim=1) for maps in layer_outputs(network, view, layers.Conv1D, layers.Conv2D)]
    return peaks[len(peaks) // 4 :]


def _widths(trainer: Trainer, network: Network) -> list[int]:
    return [peak.shape[1] for peak in channel_peaks(network, trainer.batch(np.arange(1)).view("plain"))]


class Pipd(Abl):
    clean_share: OpenShare = 0.2
    channel_share: OpenShare = 0.04
    rounds: Count = 5

    def fit(self, trainer: Trainer) -> Defended:
        _widths(trainer, trainer.network("main"))  # refuses an unsuitable backbone before training
        return super().fit(trainer)

    def refine(self, peaks: np.ndarray, widths: Sequence[int], losses: np.ndarray) -> np.ndarray:
        """Two rows: the flags and the scores."""
        suspect, clean = losses <= np.quantile(losses, self.isolated_share), lowest(-losses, self.clean_share)
        clean[losses.argmax()] = True
        for _ in range(self.rounds):
            scores = peaks[:, telling_channels(peaks, widths, suspect, clean, self.channel_share)].sum(axis=1)
            clean = clean | (scores < natural_break(scores))
        return np.stack([~clean, scores])

    def _isolate(self, trainer: Trainer, network: Network) -> Verdicts:
        rows = trainer.pool.untrusted

        def measure() -> np.ndarray:
            peaks = trainer.measure(rows, lambda batch: torch.cat(channel_peaks(network, batch.view("plain")), dim=1))
            return self.refine(peaks, _widths(trainer, network), self._losses(trainer, network))

        flags, scores = trainer.remember("isolation", measure)
        return Verdicts(flags > 0, scores, "excites the channels that suspects excite")
