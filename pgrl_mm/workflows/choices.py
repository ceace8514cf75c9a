"""The network and input size that a run gets where the user named none. Nothing here imports torch."""

import json
import zipfile
from collections.abc import Iterable
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from ..backbones import BACKBONES, HUB_BEST, HUB_DEFAULTS, HUB_MODELS, LITE0, default_backbone
from ..catalog import NEED_TRAINING
from ..data.dataset import DataPlan
from ..errors import PgrlError
from ..modalities.image.format import shorter_side
from ..networks import hub
from ..settings import CUSTOM_BACKBONE, Settings, names_a_file

_SMALLEST_PHOTOGRAPH = 96
# From this many pictures on, the largest side: more pictures make up for less detail.
_SIDES = ((0, 224), (5_000, 192), (10_000, 160), (50_000, 128))
_SIDE_BY_EFFORT = {"quick": 96, "best": 224}
_INAUDIBLE = "ultrasonic"
_MEASURED_PICTURES = 24


def rival_for(plan: DataPlan, asked: Settings, chosen: Settings) -> str | None:
    """The network that may replace the frozen default after a trial. Only digits and signs were seen to need one."""
    by_default = not asked.backbone and asked.fine_tune is None and chosen.backbone in HUB_MODELS
    small = plan.modality == "image" and (chosen.image_size or 0) < _SMALLEST_PHOTOGRAPH
    return default_backbone(plan.modality, len(plan.train)) if by_default and small else None


def choose_network(plan: DataPlan, settings: Settings, defenses: Iterable[str] = ()) -> Settings:
    """Choosing again changes nothing, so a resumed run keeps what it recorded.

    `defenses` are others that will get the same network.
    """
    _check(plan, settings)
    if names_a_file(settings.backbone):
        settings = settings.changed(backbone=_existing(str(settings.backbone), "backbone"))
    if settings.weights:
        settings = settings.changed(weights=_existing(settings.weights, "weights", settings.backbone in HUB_MODELS))
    side = cache(partial(_side, plan))  # it decodes pictures, so only if it is needed
    if settings.backbone is None:
        large = plan.modality == "image" and min(settings.image_size or side(), side()) >= _SMALLEST_PHOTOGRAPH
        name = _own_for_ultrasound(plan) if _INAUDIBLE in settings.attack else None
        settings = settings.changed(backbone=name or _default(plan, settings, large, defenses))
    if names_a_file(settings.backbone):
        return _fit_file(plan, settings, side()) if plan.modality == "image" else settings
    if settings.backbone not in (LITE0, *HUB_MODELS) and not settings.weights:
        return settings
    spec = BACKBONES[str(settings.backbone)]
    share = spec.fine_tune if settings.fine_tune is None else settings.fine_tune
    # The hub models enlarge small pictures themselves.
    if plan.modality == "image" and not (settings.backbone in HUB_MODELS and side() < _SMALLEST_PHOTOGRAPH):
        size = min(side(), settings.enlarged_side) if spec.sides else _size_for(plan, settings, side())
        settings = settings.changed(image_size=settings.image_size or size)
    settings = settings.changed(fine_tune=share)
    plan.notes.append(network_note(settings, plan.modality))
    return settings


def network_note(settings: Settings, modality: str) -> str:
    """For a network that starts from weights."""
    size = f" at {settings.image_size} px" if modality == "image" and settings.image_size else ""
    origin = Path(settings.weights).name if settings.weights else "its published weights, which are trusted"
    share = settings.fine_tune
    trained = f"The top {share:.0%} of it is fine-tuned" if share else "Only its head is trained"
    return (
        f"The network is {settings.backbone}{size}, starting from {origin}. {trained}. "
        f"To change that, use --backbone, or --set {'image_size or ' * bool(size)}fine_tune."
    )


def _own_for_ultrasound(plan: DataPlan) -> str:
    name = default_backbone(plan.modality, len(plan.train))
    plan.notes.append(
        f"The network is {name}, which hears the simulated tone. {HUB_DEFAULTS['audio']} hears only up to 8 kHz, so "
        "the backdoor would hardly take in it. To choose yourself, use --backbone."
    )
    return name


def _default(plan: DataPlan, settings: Settings, photographs: bool, defenses: Iterable[str]) -> str:
    published = (HUB_BEST if settings.effort == "best" else HUB_DEFAULTS)[plan.modality]
    own = default_backbone(plan.modality, len(plan.train))
    if {settings.defense, *defenses} & set(NEED_TRAINING):
        return LITE0 if photographs and hub.is_at_hand(LITE0) else own
    causes: list[str] = []
    if hub.is_at_hand(published, causes):
        return published
    fallback = LITE0 if photographs and hub.lite0_is_installed() else own
    plan.notes.append(
        f"The weights of {published} are neither cached nor to be had from huggingface.co ({causes[0]}), so the "
        f"network is {fallback}. That takes longer and is less accurate: with few samples, often by 0.1 or more. "
        f"Run once with a connection, or pass --backbone {published} --weights FOLDER."
    )
    return fallback


def _check(plan: DataPlan, settings: Settings) -> None:
    own = settings.backbone == CUSTOM_BACKBONE or names_a_file(settings.backbone)
    resnet = settings.weights and settings.backbone in BACKBONES and BACKBONES[str(settings.backbone)].takes_weights
    if settings.weights and not resnet and settings.backbone not in HUB_MODELS:
        raise PgrlError(
            "--weights takes a torchvision ResNet, or a copy of a hub model. Name it, as with --backbone resnet18, "
            f"--backbone resnet50 or --backbone {HUB_DEFAULTS['image']}."
        )
    if settings.backbone_input and (plan.modality != "image" or not (own or resnet)):
        raise PgrlError("backbone_input is for an image backbone of your own, or a ResNet's --weights. Leave it out.")


def _existing(name: str, role: str, may_be_folder: bool = False) -> str:
    """Absolute, so that the run resumes from any folder."""
    path = Path(name).expanduser().absolute()
    if not (path.is_file() or (may_be_folder and path.is_dir())):
        raise PgrlError(f"The {role} file {name} does not exist. Check its path.")
    return str(path)


def _fit_file(plan: DataPlan, settings: Settings, side: int) -> Settings:
    height, width, channels = _input_shape(Path(str(settings.backbone)))
    if height != width and not settings.image_size:
        return settings  # the pictures may have just that shape; if not, building the network says so
    size = settings.image_size or height or (_size_for(plan, settings, side) if side >= _SMALLEST_PHOTOGRAPH else None)
    return settings.changed(image_size=size, channels=settings.channels or (channels if channels in (1, 3) else None))


def _input_shape(model: Path) -> list[Any]:
    """Whatever is wrong with the file is reported when it is loaded."""
    with suppress(OSError, ValueError, TypeError, LookupError, zipfile.BadZipFile), zipfile.ZipFile(model) as archive:
        first_layer = json.loads(archive.read("config.json"))["config"]["layers"][0]
        _, height, width, channels = first_layer["config"]["batch_shape"]
        return [height, width, channels]
    return [None] * 3


def _size_for(plan: DataPlan, settings: Settings, side: int) -> int:
    """A multiple of 32, which is the stride of these networks."""
    largest = min(most for pictures, most in _SIDES if len(plan.train) >= pictures)
    return int(np.clip(side // 32 * 32, 64, _SIDE_BY_EFFORT.get(str(settings.effort), largest)))


def _side(plan: DataPlan) -> int:
    """The median shorter side of a spread of the training pictures."""
    rows = np.unique(np.linspace(0, len(plan.train) - 1, _MEASURED_PICTURES).astype(int))
    sides = [side for row in rows if (side := shorter_side(plan.train[row].content))]
    return int(np.median(sides)) if sides else 0
