"""Backbones with published weights."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from torch import Tensor

from ..backend import keras, layers
from ..errors import PgrlError
from ..modalities.audio.format import AudioFormat
from ..modalities.audio.front_end import BANDS
from ..modalities.audio.speech import SPEECH_BANDS, SpeechModality
from ..modalities.base import Modality
from ..modalities.formats import Format
from ..modalities.lookup import modality_for
from . import hub
from .audio.whisper import whisper
from .fine_tuning import fine_tune_top
from .image.dinov2 import dinov2
from .image.torchvision_resnet import torchvision_resnet
from .inputs import as_input, in_colour
from .state_dicts import WrongWeightsError, read_state_dict

_SMALLEST_FOR_RESNET = 64  # px; below it, the last stage sees a single place


@dataclass(frozen=True)
class Pretrained:
    """Its frozen layers are the same in every run. So checkpoints leave them out, and their output is cached."""

    name: str
    build: Callable[..., Any]  # (view, state dict, whether all is frozen) -> features
    fine_tune: float = 0.0
    weights: str | None = None  # a file or a folder, in place of the hub
    enlarge_to: int | None = None  # for DINOv2 alone

    def with_settings(
        self, fine_tune: float | None, weights: str | None, enlarge_to: int | None = None
    ) -> "Pretrained":
        enlarge_to = enlarge_to if self.build is dinov2 else None
        return replace(self, fine_tune=fine_tune or 0.0, weights=weights, enlarge_to=enlarge_to)

    def checked(self) -> "Pretrained":
        """Refuses weights that are missing, or that a user gave and do not fit."""
        if self.state and self.weights:
            self(keras.Input((16, BANDS + SPEECH_BANDS) if self.build is whisper else (32, 32, 3)))
        return self

    @cached_property
    def state(self) -> dict[str, Tensor]:
        path = Path(self.weights) if self.weights else hub.fetch(self.name)
        cure = "" if self.weights else "Delete it, and it will be downloaded again."
        return read_state_dict(path / hub.WEIGHTS_FILE if path.is_dir() else path, cure=cure)

    def __call__(self, view: Any) -> Any:
        inputs = keras.Input(view.shape[1:])
        try:
            size = {"enlarge_to": self.enlarge_to} if self.enlarge_to else {}
            model = keras.Model(inputs, self.build(inputs, self.state, not self.fine_tune, **size))
        except WrongWeightsError as error:
            raise PgrlError(f"{self.weights} does not fit {self.name}: {error}. Check --backbone.") from None
        fine_tune_top(model, self.fine_tune)
        return model(view)


def modality_of(backbone: Any, form: Format) -> Modality:
    """The views that this backbone takes."""
    if isinstance(form, AudioFormat) and isinstance(backbone, Pretrained):
        return SpeechModality(form)
    return modality_for(form)


def _resnet(layout: str) -> Callable[[Any, dict[str, Tensor], bool], Any]:
    def build(view: Any, state: dict[str, Tensor], _: bool) -> Any:
        x = as_input(in_colour(view), "torchvision")
        if (factor := _SMALLEST_FOR_RESNET / min(x.shape[1:3])) > 1:
            x = layers.Resizing(*(round(factor * side) for side in x.shape[1:3]), "bicubic")(x)
        return torchvision_resnet(x, layout, state)

    return build


dinov2_small = Pretrained("dinov2-small", dinov2)
whisper_tiny = Pretrained("whisper-tiny", whisper)
whisper_base = Pretrained("whisper-base", whisper)
resnet18_a1 = Pretrained("resnet18.a1_in1k", _resnet("resnet18"))
resnet50_a1 = Pretrained("resnet50.a1_in1k", _resnet("resnet50"))
