"""The network and input size that a run gets where the user named none. Nothing here imports torch."""

import json
import zipfile
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from ..catalog import default_backbone
from ..data.dataset import Plan
from ..errors import PgrlError
from ..modalities.image.format import shorter_side
from ..settings import CUSTOM_BACKBONE, Settings, names_a_file

PRETRAINED = "efficientnet-lite0"
_TAKE_WEIGHTS = ("resnet18", "resnet50")
_SMALLEST_PHOTOGRAPH = 96
# From this many pictures on, the largest side: more pictures make up for less detail.
_SIDES = ((0, 224), (5_000, 192), (10_000, 160), (50_000, 128))
_FINE_TUNE = 0.25
_MEASURED_PICTURES = 24


def choose_network(plan: Plan, settings: Settings) -> Settings:
    """Choosing again changes nothing, so a resumed run keeps what it recorded."""
    _check(plan, settings)
    if names_a_file(settings.backbone):
        settings = settings.changed(backbone=_existing(str(settings.backbone), "backbone"))
    if settings.weights:
        settings = settings.changed(weights=_existing(settings.weights, "weights"))
    small = default_backbone(plan.modality, len(plan.train))
    if plan.modality != "image":
        return settings.changed(backbone=settings.backbone or small)
    side = cache(partial(_side, plan))  # it decodes pictures, so only if it is needed
    if settings.backbone is None:
        large = (settings.image_size or _SMALLEST_PHOTOGRAPH) >= _SMALLEST_PHOTOGRAPH
        settings = settings.changed(backbone=PRETRAINED if large and side() >= _SMALLEST_PHOTOGRAPH else small)
    if names_a_file(settings.backbone):
        return _fit_file(plan, settings, side())
    if settings.backbone != PRETRAINED and not settings.weights:
        return settings
    size = settings.image_size or _size_for(plan, side())
    share = _FINE_TUNE if settings.fine_tune is None else settings.fine_tune
    origin = Path(settings.weights).name if settings.weights else "Google's ImageNet weights, which are trusted"
    plan.notes.append(
        f"The network is {settings.backbone} at {size} px, starting from {origin}. The top {share:.0%} of it is "
        "fine-tuned. To change that, use --backbone, or --set image_size or fine_tune."
    )
    return settings.changed(image_size=size, fine_tune=share)


def _check(plan: Plan, settings: Settings) -> None:
    own = settings.backbone == CUSTOM_BACKBONE or names_a_file(settings.backbone)
    if settings.weights and settings.backbone not in _TAKE_WEIGHTS:
        raise PgrlError(
            "--weights takes a torchvision ResNet. Name it with --backbone resnet18 or --backbone resnet50."
        )
    if settings.backbone_input and (plan.modality != "image" or not (own or settings.weights)):
        raise PgrlError("backbone_input is for an image backbone of your own, or for --weights. Leave it out.")


def _existing(name: str, role: str) -> str:
    """Absolute, so that the run resumes from any folder."""
    path = Path(name).expanduser().absolute()
    if not path.is_file():
        raise PgrlError(f"The {role} file {name} does not exist. Check its path.")
    return str(path)


def _fit_file(plan: Plan, settings: Settings, side: int) -> Settings:
    height, width, channels = _input_shape(Path(str(settings.backbone)))
    if height != width and not settings.image_size:
        return settings  # the pictures may have just that shape; if not, building the network says so
    size = settings.image_size or height or (_size_for(plan, side) if side >= _SMALLEST_PHOTOGRAPH else None)
    return settings.changed(image_size=size, channels=settings.channels or (channels if channels in (1, 3) else None))


def _input_shape(model: Path) -> list[Any]:
    """Whatever is wrong with the file is reported when it is loaded."""
    with suppress(OSError, ValueError, TypeError, LookupError, zipfile.BadZipFile), zipfile.ZipFile(model) as archive:
        first_layer = json.loads(archive.read("config.json"))["config"]["layers"][0]
        _, height, width, channels = first_layer["config"]["batch_shape"]
        return [height, width, channels]
    return [None] * 3


def _size_for(plan: Plan, side: int) -> int:
    """A multiple of 32, which is the stride of these networks."""
    largest = min(most for pictures, most in _SIDES if len(plan.train) >= pictures)
    return int(np.clip(side // 32 * 32, 64, largest))


def _side(plan: Plan) -> int:
    """The median shorter side of a spread of the training pictures."""
    rows = np.unique(np.linspace(0, len(plan.train) - 1, _MEASURED_PICTURES).astype(int))
    sides = [side for row in rows if (side := shorter_side(plan.train[row].content))]
    return int(np.median(sides)) if sides else 0
