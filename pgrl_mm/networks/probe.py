"""A head on a published backbone that is frozen whole: its features are computed once, and only the head learns."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor

from ..backend import keras, layers
from ..modalities.base import Modality, View
from .frozen import Input
from .network import FEATURE_LAYER, Backbone, Network, Output, build_backbone
from .pretrained import Pretrained
from .scaler import Scaling
from .summaries import summaries_of, with_only


class Probe(Network):
    """Any view but the stored one, and any changed input, would cost a whole pass through the backbone."""

    training_view: View = "plain"
    passes_are_cheap = False

    def __init__(self, modality: Modality, backbone: Any, classes: int, sphere_scale: float | None) -> None:
        self._published, width = backbone.layers[-1], backbone.output_shape[-1]
        self.widths = [summary.shape[-1] for summary in summaries_of(self._published)]
        self._scaler, self._columns = build_scaler(width), np.ones(width, bool)
        # With more features than samples, training would never undo most of a random start.
        start = "glorot_uniform" if sphere_scale else "zeros"
        super().__init__(modality, backbone, classes, sphere_scale, published=True, scaler=self._scaler, start=start)

    def __call__(self, view: Input, *arguments: Any, **options: Any) -> Output:
        """Its `features` are those that the head reads, as in the saved model."""
        output = super().__call__(view, *arguments, **options)
        return output if self._columns.all() else output._replace(features=output.features[:, self._columns])

    def summaries(self, view: Input) -> Tensor:
        """All features, whichever the head reads."""
        return super().__call__(view, training=False).features

    def standardize_by(self, features: np.ndarray) -> None:
        Scaling.of(features).fill(self._scaler)

    def set_head(self, columns: np.ndarray, scaling: Scaling, weights: Sequence[np.ndarray]) -> None:
        """`columns` masks whole summaries. The scaling and the kernel are for those alone."""
        (kernel, bias), nearest = weights, (np.cumsum(columns) - 1).clip(0)
        Scaling(*(values[nearest] for values in scaling)).fill(self._scaler)
        self.head.set_weights([kernel[nearest] * columns[:, None], bias])
        self._columns = columns

    def deployable(self) -> Any:
        """It computes only the summaries that the head reads."""
        if (columns := self._columns).all():
            return super().deployable()
        chosen = np.flatnonzero(columns[np.cumsum(self.widths) - 1]).tolist()
        backbone = with_only(self._published, chosen, FEATURE_LAYER)
        scaler, (kernel, bias) = build_scaler(int(columns.sum())), self.head.get_weights()
        scaler.set_weights([values[columns] for values in self._scaler.get_weights()])
        raw, head = keras.Input(self.modality.form.shape, name="input"), layers.Dense(len(bias), name="head")
        logits = head(scaler(backbone(self.modality.front_end(raw))))
        head.set_weights([kernel[columns], bias])
        return keras.Model(raw, layers.Softmax(name="probabilities")(logits), name="classifier")


def build_scaler(width: int) -> Any:
    """No stock layer clips each feature to its own bounds, so they are mapped to 0 and 1 around a capped ReLU."""

    def affine(x: Any) -> Any:
        return layers.BatchNormalization(epsilon=1e-12, trainable=False)(x)

    features = keras.Input((width,))
    return keras.Model(features, affine(layers.ReLU(1.0)(affine(features))), name="scaler")


def build_network(modality: Modality, backbone: Backbone, classes: int, sphere_scale: float | None = None) -> Network:
    model, published = build_backbone(backbone, modality.input_shape), isinstance(backbone, Pretrained)
    if published and not model.trainable_weights:
        return Probe(modality, model, classes, sphere_scale)
    return Network(modality, model, classes, sphere_scale, published)
