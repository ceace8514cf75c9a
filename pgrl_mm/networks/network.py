"""A backbone and its head, as Keras models that run on the fused path."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..array_files import Arrays
from ..backend import keras, layers
from ..errors import PgrlError
from ..modalities.base import Modality, View
from .frozen import FrozenLayers, Input, tensor_of
from .fused import FusedModel, Observer, Values
from .graph import is_stock, layers_in
from .own import private_copy, seeding

# A Keras model, or a function that applies Keras layers to a symbolic input.
Backbone = Callable[[Any], Any]
FEATURE_LAYER = "backbone"


class Output(NamedTuple):
    features: Tensor
    embedding: Tensor  # on the unit sphere if the network has a projection head, else the features
    logits: Tensor


class InnerLayer(NamedTuple):
    layer: Any
    position: int  # among the backbone's calls, since one layer may be called twice
    shape: tuple[int, ...]  # of one sample's maps, channels last
    buried: bool  # frozen layers follow it, so its maps are not stored


class Trainable:
    """Keras models whose variables are trained and checkpointed together."""

    def __init__(self, *models: Any, rebuilt: Any = None) -> None:
        """The frozen layers of `rebuilt`, which is one of the models, come from elsewhere than a checkpoint."""
        self.models = models
        self._variables = [variable.value for model in models for variable in model.variables]
        frozen = {
            id(v.value) for model in models for layer in layers_in(model) if _is_frozen(layer) for v in layer.weights
        }
        self._changing = [variable for variable in self._variables if id(variable) not in frozen]
        unsaved = frozen & {id(variable.value) for variable in (rebuilt.variables if rebuilt else ())}
        self._saved = {str(i): variable for i, variable in enumerate(self._variables) if id(variable) not in unsaved}
        self.parameters: list[Tensor] = [v.value for model in models for v in model.trainable_variables]
        self._constrained = [v for model in models for v in model.trainable_variables if v.constraint]
        self._penalty: Tensor | float = 0.0

    def statistics(self) -> list[Tensor]:
        """Variables that change without a gradient, such as batch norm's."""
        return [v.data for v in self._changing if not v.requires_grad and v.is_floating_point()]

    def penalty(self) -> Tensor | float:
        """What the models' own regularisers and `add_loss` add to the loss of this step. Ask once a step."""
        penalty, self._penalty = self._penalty, 0.0
        return penalty

    @torch.no_grad()
    def constrain(self) -> None:
        """Apply the constraints of the models' variables. Call it after each step."""
        for variable in self._constrained:
            variable.assign(variable.constraint(variable.value))

    def to_arrays(self) -> Arrays:
        return {name: variable.detach().cpu().numpy() for name, variable in self._saved.items()}

    @torch.no_grad()
    def restore(self, arrays: Arrays) -> None:
        if {name: a.shape for name, a in arrays.items()} != {n: a.shape for n, a in self.to_arrays().items()}:
            raise PgrlError("The stored weights do not fit this network. Pass the backbone that the run began with.")
        for name, variable in self._saved.items():
            variable.copy_(variable.new_tensor(arrays[name]))


class Network(Trainable):
    training_view: View = "weak"
    passes_are_cheap = True  # so further views, and changed inputs, may go through it

    def __init__(
        self,
        modality: Modality,
        backbone: Any,
        classes: int,
        sphere_scale: float | None,
        published: bool,
        scaler: Any = None,
        start: str = "glorot_uniform",
    ) -> None:
        """`backbone` is built, and `start` initialises the head.

        With `sphere_scale`, add PGRL's projection head, and multiply the logits by that scale.
        """
        self.modality, self.backbone, width = modality, backbone, backbone.output_shape[-1]
        self.projection = projection_head(width) if sphere_scale else None
        embedding = keras.Input((self.projection.output_shape[-1] if self.projection else width,))
        scaled = layers.Rescaling(sphere_scale)(embedding) if sphere_scale else embedding
        self.head = keras.Model(embedding, layers.Dense(classes, kernel_initializer=start)(scaled), name="head")
        models = (model for model in (backbone, scaler, self.projection, self.head) if model)
        super().__init__(*models, rebuilt=backbone if published else None)
        self._is_published = published
        self._fuse()
        self._trained = False
        self._has_losses = any(map(_may_add_loss, layers_in(self.backbone)))
        calls = self._body.graph.calls
        inner = [InnerLayer(call.layer, i, call.shape, i + 1 < self._body.frozen) for i, call in enumerate(calls)]
        self.activation_layers = [layer for layer, call in zip(inner, calls, strict=True) if call.is_activation]

    def _fuse(self) -> None:
        self._fused = [FusedModel(model) for model in self.models]
        self._body = self._fused[0]
        self._frozen = FrozenLayers(self._body, self._is_published)

    def restore(self, arrays: Arrays) -> None:
        super().restore(arrays)
        self._fuse()  # the frozen layers may have changed too

    def __call__(self, view: Input, training: bool = True, observe: Observer | None = None) -> Output:
        with self._seeding_at_first(training):
            if observe:
                return self._output(self._body(tensor_of(view), training, observe), training)
            return self._finish(*self._frozen.start(view), training)

    def train_on_all(self, views: Sequence[Input]) -> Output:
        """As one batch. Joining them beforehand would lose what is stored of each view's frozen layers."""
        frozen = self._body.frozen
        parts = [self._body.run(*self._frozen.start(view), frozen) for view in views]
        with self._seeding_at_first(training=True):
            return self._finish({slot: torch.cat([part[slot] for part in parts]) for slot in parts[0]}, frozen, True)

    def _seeding_at_first(self, training: bool) -> AbstractContextManager[Any]:
        first = training and not self._trained
        self._trained |= training
        return seeding(self.backbone) if first else nullcontext()

    @torch.no_grad()
    def channel_means(self, view: Input) -> list[Tensor]:
        """Return each channel's mean in a few of `activation_layers`. The features stand for the last."""
        graph = self._body.graph
        outputs = self._outputs_at(view, [*graph.sampled[:-1], len(graph.calls) - 1])
        return [maps.reshape(len(maps), -1, maps.shape[-1]).mean(dim=1).float() for maps in outputs]

    def maps(self, view: Input, chosen: Sequence[InnerLayer]) -> list[Tensor]:
        """Return the output of several layers, lowest first, from one pass at inference."""
        return list(self._outputs_at(view, [layer.position for layer in chosen]))

    def _outputs_at(self, view: Input, positions: Sequence[int]) -> Iterator[Tensor]:
        values, start = self._frozen.start(tensor_of(view) if positions[0] + 1 < self._body.frozen else view)
        for position in positions:
            values, start = self._body.run(values, start, position + 1), position + 1
            yield values[self._body.graph.calls[position].outputs[0]]

    def _finish(self, values: Values, position: int, training: bool) -> Output:
        return self._output(self._body.run(values, position, training=training)[self._body.graph.output], training)

    def _output(self, features: Tensor, training: bool) -> Output:
        if training and self._has_losses:
            self._penalty = sum(self.backbone.losses, 0.0)
        embedding = features
        for model in self._fused[1:-1]:
            embedding = model(embedding, training)
        return Output(features.float(), embedding.float(), self._fused[-1](embedding, training).float())

    def deployable(self) -> Any:
        """One stock Keras model from raw input to class probabilities."""
        raw = keras.Input(self.modality.form.shape, name="input")
        x = self.modality.front_end(raw)
        for model in self.models:
            x = model(x)
        return keras.Model(raw, layers.Softmax(name="probabilities")(x), name="classifier")


def _is_frozen(layer: Any) -> bool:
    return not any(part.trainable for part in layers_in(layer))


def _may_add_loss(layer: Any) -> bool:
    return not is_stock(layer) or bool(layer.activity_regularizer) or any(v.regularizer for v in layer.weights)


def projection_head(width: int) -> Any:
    features = keras.Input((width,))
    projected = layers.Dense(128)(layers.ReLU()(layers.Dense(256)(features)))
    return keras.Model(features, layers.UnitNormalization()(projected), name="projection")


def build_backbone(backbone: Backbone, shape: tuple[int, ...]) -> Any:
    inputs = keras.Input(shape)
    try:
        features = (private_copy(backbone, shape) if isinstance(backbone, keras.Model) else backbone)(inputs)
        if len(features.shape) > 2:
            pools = {3: layers.GlobalAveragePooling1D, 4: layers.GlobalAveragePooling2D}
            features = pools[len(features.shape)]()(features)
        return keras.Model(inputs, features, name=FEATURE_LAYER)
    except (ValueError, TypeError, AttributeError, KeyError) as error:
        raise PgrlError(
            f"The backbone must turn one batch of shape {(None, *shape)} into one tensor of features: {error}\n"
            "Change its input, or the settings image_size and channels (for audio, clip_seconds)."
        ) from error
