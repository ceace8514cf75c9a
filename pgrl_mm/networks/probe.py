"""A head on a published backbone that is frozen whole: its features are computed once, and only the head learns."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..modalities.base import Modality, View
from .network import Backbone, InnerLayer, Network, build_backbone
from .pretrained import Pretrained
from .scaler import Scaling, build_scaler


class Probe(Network):
    """Any view but the stored one, and any changed input, would cost a whole pass through the backbone."""

    training_view: View = "plain"
    passes_are_cheap = False

    def __init__(
        self, modality: Modality, backbone: Any, classes: int, sphere_scale: float | None, bounded: bool
    ) -> None:
        """A `bounded` probe holds its features to the range that they had in training."""
        self._scaler = build_scaler(backbone.output_shape[-1], bounded)
        # With more features than samples, training would never undo most of a random start.
        start = "glorot_uniform" if sphere_scale else "zeros"
        super().__init__(modality, backbone, classes, sphere_scale, published=True, scaler=self._scaler, start=start)

    @property
    def trunk_layers(self) -> list[InnerLayer]:
        return self._inner_layers[-1:]

    def standardize_by(self, features: np.ndarray) -> None:
        Scaling.of(features).fill(self._scaler)

    def set_head(self, scaling: Scaling, weights: Sequence[np.ndarray]) -> None:
        scaling.fill(self._scaler)
        self.head.set_weights(weights)


def build_network(
    modality: Modality, backbone: Backbone, classes: int, sphere_scale: float | None = None, bounded: bool = True
) -> Network:
    model, published = build_backbone(backbone, modality.input_shape), isinstance(backbone, Pretrained)
    if published and not model.trainable_weights:
        return Probe(modality, model, classes, sphere_scale, bounded)
    return Network(modality, model, classes, sphere_scale, published)
