"""A head on frozen features: ridge regression, with its penalty and its temperature from left-out samples."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..data.storage import chunks_of
from ..networks.scaler import Scaling
from .ridge import Fit, Ridge
from .summary_weights import choose_weights
from .temperature import fit_temperature


@dataclass(frozen=True, eq=False)
class Head:
    columns: np.ndarray  # a mask of the features that it reads
    scaling: Scaling  # of those
    fit: Fit

    @classmethod
    def solve(
        cls, features: np.ndarray, targets: np.ndarray, subjects: np.ndarray | None = None, widths: Sequence[int] = ()
    ) -> "Head":
        """`targets` has a row of class probabilities for each sample. It chooses among summaries of these `widths`."""
        widths = widths or features.shape[1:]
        weights = choose_weights(features, widths, targets, subjects).astype(np.float32).repeat(widths)
        read = features if weights.all() else features[:, weights > 0]
        scaling = Scaling.of(read)
        scaling = scaling._replace(variance=scaling.variance / weights[weights > 0])
        return cls(weights > 0, scaling, Ridge(scaling.apply(read), subjects).fit(targets))

    def scores(self, features: np.ndarray) -> np.ndarray:
        kernel, bias = self.fit.linear()
        return self.scaling.apply(features[:, self.columns]) @ kernel + bias

    def left_out(self) -> np.ndarray:
        """The scores of each training sample, from a fit without it."""
        return np.concatenate([self.fit.left_out(rows) for rows in chunks_of(self.fit.ridge.points)])

    @cached_property
    def temperature(self) -> float:
        return fit_temperature(*self._tried)

    @property
    def left_out_accuracy(self) -> float:
        scores, targets = self._tried
        return float((scores.argmax(axis=1) == targets.argmax(axis=1)).mean())

    @cached_property
    def _tried(self) -> tuple[np.ndarray, np.ndarray]:
        """Left-out scores and their targets, for the samples that stand for all."""
        rows, coordinates = self.fit.ridge.tried
        return self.fit.left_out(rows, coordinates), self.fit.targets[rows]

    def calibrated(self) -> list[np.ndarray]:
        """The kernel and the bias that give logits from scaled features."""
        return [part / self.temperature for part in self.fit.linear()]

    def for_features(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same for other weights of this ridge, and for its columns before they are scaled."""
        kernel, bias = self.fit.linear(weights)
        kernel = kernel / np.sqrt(self.scaling.variance)[:, None]
        return kernel / self.temperature, (bias - self.scaling.mean @ kernel) / self.temperature
