"""The backbone that a run's settings name."""

from functools import partial
from pathlib import Path
from typing import Any

from ...backbones import BACKBONES, HUB_MODELS, LITE0
from ...backend import keras
from ...errors import PgrlError
from ...modalities.base import Modality
from ...networks.adapted import Adapted
from ...networks.image.efficientnet import imagenet_weights
from ...networks.image.torchvision_resnet import torchvision_resnet
from ...networks.inputs import PIXELS, check_input
from ...networks.network import Backbone, build_backbone
from ...networks.own import caveats, refuse_code
from ...networks.state_dicts import WrongWeightsError, read_state_dict
from ...runs.model_file import load_backbone
from ...settings import Settings, names_a_file

_TRUSTED = "The weights in {} are trusted: a backdoor that they already hold is not looked for."


def open_backbone(settings: Settings, own_backbone: Any) -> tuple[Backbone, list[str]]:
    """Also returns notes for the user. It is called before the run is recorded, so it may refuse."""
    name, wants, notes = str(settings.backbone), settings.backbone_input, []
    if wants is not None:
        check_input(wants)
    if own_backbone is None and names_a_file(name):
        own_backbone = load_backbone(Path(name))
        notes.append(_TRUSTED.format(Path(name).name))
    if own_backbone is not None:
        if not callable(own_backbone):
            raise PgrlError(
                f"A backbone is a name, a .keras file's path as a string, a Keras model or a function, "
                f"but got a {type(own_backbone).__name__}."
            )
        refuse_code(own_backbone)
        return Adapted(own_backbone, True, wants, settings.fine_tune), notes
    if name in HUB_MODELS:
        published = BACKBONES.load(name).with_settings(settings.fine_tune, settings.weights, settings.enlarged_side)
        return published.checked(), [_TRUSTED.format(Path(settings.weights).name)] if settings.weights else []
    if settings.weights:
        resnet = _resnet_with(Path(settings.weights), name)
        notes.append(_TRUSTED.format(Path(settings.weights).name))
        return Adapted(resnet, False, wants or "torchvision", settings.fine_tune), notes
    if name == LITE0:
        imagenet_weights()  # refuses a damaged installation
    backbone = BACKBONES.load(name)
    return backbone if settings.fine_tune is None else Adapted(backbone, fine_tune=settings.fine_tune), notes


def review_backbone(backbone: Backbone, modality: Modality) -> list[str]:
    """The refusals and notes that need the input's shape. Call it before the run is recorded."""
    if not (isinstance(backbone, Adapted) and backbone.own):
        return []
    notes: list[str] = []

    def apply(view: Any) -> Any:
        features, model, wants = backbone.apply(view)
        if wants == PIXELS and backbone.wants is None:
            notes.append(
                "The backbone rescales its input itself, so it gets pixels from 0 to 255. "
                "For pixel / 64 − 2, use --set backbone_input=scaled."
            )
        notes.extend(caveats(model))
        return features

    keras.utils.set_random_seed(0)  # a function may close over layers that are built only now
    build_backbone(apply, modality.input_shape)
    return notes


def _resnet_with(path: Path, name: str) -> Backbone:
    cure = f"Save torchvision's {name} with torch.save(model.state_dict(), FILE)."
    backbone = partial(torchvision_resnet, name=name, state=read_state_dict(path, cure=cure))
    try:
        backbone(keras.Input((32, 32, 3)))
    except WrongWeightsError as error:
        raise PgrlError(f"{path} does not fit {name}: {error}. Check --backbone. {cure}") from None
    return backbone
