"""Users' own Keras models: copying them, and finding out what they need."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import torch

from ..backend import keras, layers
from ..errors import PgrlError, name_some
from .blocks import MOMENTUM
from .graph import Graph, has_kernel, is_stock, layers_in

_HASTENED = "_pgrl_hastened"
_GREYS = (0.0, 100.0, 200.0)
_SHRINKS = 0.1  # a gain that would leave a scaled picture nearly blank
_CENTRES = 50  # the darkest grey that is taken to zero by subtracting a mean pixel


def private_copy(backbone: Any, shape: tuple[int, ...]) -> Any:
    """A model that shares no variable with `backbone`, which is a model, or a function that may close over one."""
    inputs = keras.Input(shape)
    if isinstance(backbone, keras.Model):
        copy = _copy_of(backbone)
        copy(inputs)  # builds a model that has no input yet
    else:
        copy = _copy_of(keras.Model(inputs, backbone(inputs)))
    for layer in layers_in(copy):
        if isinstance(layer, layers.BatchNormalization):  # its statistics must keep up with a short run
            layer.momentum = min(layer.momentum, MOMENTUM)
            setattr(layer, _HASTENED, True)
    return copy


@contextmanager
def seeding(model: Any) -> Iterator[None]:
    """A user's batch norms that have seen no data take this pass's statistics whole.

    They start at a variance of 1, which outweighs a true one of 0.0001 for dozens of steps.
    """
    hastened = [layer for layer in layers_in(model) if getattr(layer, _HASTENED, False)]
    fresh = [(layer, layer.momentum) for layer in hastened if (layer.moving_variance.value == 1).all()]
    for layer, _ in fresh:
        layer.momentum = 0.0
    try:
        yield
    finally:
        for layer, momentum in fresh:
            layer.momentum = momentum


def refuse_code(model: Any) -> None:
    if isinstance(model, torch.nn.Module) and not isinstance(model, layers.Layer):
        raise PgrlError(
            f"The backbone is a torch module ({type(model).__name__}), but it must be a name, a Keras model or a "
            "function of Keras layers. torchvision's ResNets load from a state dict: backbone='resnet18', "
            "weights=FILE. To check the data with any other model, pass its embeddings to "
            "pgrl_mm.audit(features, labels)."
        )
    for layer in layers_in(model):
        anonymous = getattr(getattr(layer, "activation", None), "__name__", None) == "<lambda>"
        if anonymous or isinstance(layer, layers.Lambda | layers.TorchModuleWrapper):
            raise PgrlError(
                f"The backbone's layer {layer.name!r} is a Lambda, a torch module or has a lambda as its activation. "
                "A saved model with one could run code, so it would not load again. Use stock layers, keras.ops "
                "or a registered custom layer in its place."
            )


def wants_pixels(model: Any, shape: tuple[int, ...]) -> bool:
    """Whether it shrinks or centres pixels from 0 to 255 before its first weights, by layers or by operations."""
    probe = torch.tensor(_GREYS).view(-1, *[1] * len(shape)).repeat(1, *shape)
    for dark, middle, bright in (x for x in _early_values(model, probe) if len(x) == len(_GREYS)):
        rise = (middle - dark).abs().max()
        if rise == 0 or not torch.allclose(middle - dark, bright - middle, atol=0.01 * float(rise)):
            continue  # not a mere change of scale
        gain = rise / _GREYS[1]
        if gain <= _SHRINKS or -dark.mean() / gain >= _CENTRES:
            return True
    return False


class _ReachedWeightsError(Exception):
    """Ends a pass early, so that it costs little and changes no statistics."""


def _early_values(model: Any, probe: torch.Tensor) -> list[torch.Tensor]:
    """What each layer is given, up to the first that learns. Hooks also see inside a subclassed model."""
    seen: list[Any] = []

    def watch(layer: Any, arguments: tuple[Any, ...]) -> None:
        seen.extend(arguments[:1])
        if layer.weights and not isinstance(layer, layers.Normalization):
            raise _ReachedWeightsError

    leaves = [layer for layer in layers_in(model) if len(layers_in(layer)) == 1]
    with ExitStack() as hooks, torch.no_grad(), suppress(_ReachedWeightsError):
        for layer in leaves:
            hooks.enter_context(layer.register_forward_pre_hook(watch))
        seen.append(model(probe, training=False))
    return [x.float() for x in seen if isinstance(x, torch.Tensor) and x.ndim > 1]


def caveats(model: Any) -> list[str]:
    """What the user should know about how this model will be treated."""
    notes = []
    opaque = [call.layer for call in Graph(model).calls if _hides_layers(call.layer)]
    if opaque:
        notes.append(
            f"The layers inside {name_some(layer.name for layer in opaque)} cannot be seen, so they are not searched "
            "for a backdoor, which weakens the defence. Build the backbone as a Functional or Sequential model."
        )
    if custom := sorted({type(layer).__name__ for layer in layers_in(model) if not is_stock(layer)}):
        notes.append(
            f"The backbone has the custom layers {name_some(custom)}. The run loads only in a program that has "
            "registered them with keras.saving.register_keras_serializable."
        )
    return notes


def _hides_layers(layer: Any) -> bool:
    return has_kernel(layer) and (isinstance(layer, keras.Model) or (not is_stock(layer) and len(layers_in(layer)) > 2))


def _copy_of(model: Any) -> Any:
    refuse_code(model)
    classes = {type(layer).__name__: type(layer) for layer in layers_in(model) if not is_stock(layer)}
    try:
        # Unlike clone_model, this also copies the layers that a custom layer was given.
        config = keras.saving.serialize_keras_object(model)
        config.pop("compile_config", None)
        copy = keras.saving.deserialize_keras_object(config, custom_objects=classes)
        if model.built:
            copy.set_weights(model.get_weights())
    except (NotImplementedError, TypeError, ValueError) as error:
        cause = str(error).strip().rpartition("Exception encountered: ")[2].partition("\n")[0][:200]
        raise PgrlError(
            f"The backbone cannot be copied, so it could not be saved and loaded either ({cause}). Give each custom "
            "layer a get_config, and register it and any custom function with keras.saving.register_keras_serializable."
        ) from error
    # A configuration misses some of these, and normalisation keeps its statistics a second time.
    for source, layer in zip(layers_in(model), layers_in(copy), strict=False):
        if layer.trainable != source.trainable:
            layer.trainable = source.trainable
        if isinstance(layer, layers.Normalization) and layer.built:
            layer.finalize_state()
    return copy
