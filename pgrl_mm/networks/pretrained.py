"""Backbones with published weights."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from torch import Tensor

from ..backbones import BACKBONES
from ..backend import keras
from ..errors import PgrlError
from ..modalities.audio.format import AudioFormat
from ..modalities.audio.front_end import BANDS
from ..modalities.audio.speech import SPEECH_BANDS, SpeechModality
from ..modalities.base import Modality
from ..modalities.formats import Format
from ..modalities.lookup import modality_for
from . import hub
from .fine_tuning import fine_tune_top
from .state_dicts import WrongWeightsError, read_state_dict


@dataclass(frozen=True)
class Pretrained:
    """Its frozen layers are the same in every run. So checkpoints leave them out, and their output is cached."""

    name: str
    build: Callable[..., Any]  # (view, state dict, whether all is frozen) -> features
    fine_tune: float = 0.0
    weights: str | None = None  # a file or a folder, in place of the hub
    enlarge_to: int | None = None  # px, if its specification has sides

    def with_settings(
        self, fine_tune: float | None, weights: str | None, enlarge_to: int | None = None
    ) -> "Pretrained":
        enlarge_to = enlarge_to if BACKBONES[self.name].sides else None
        return replace(self, fine_tune=fine_tune or 0.0, weights=weights, enlarge_to=enlarge_to)

    def checked(self) -> "Pretrained":
        """Refuses weights that are missing, or that a user gave and do not fit."""
        if self.state and self.weights:
            hears = "audio" in BACKBONES[self.name].modalities
            self(keras.Input((16, BANDS + SPEECH_BANDS) if hears else (32, 32, 3)))
        return self

    @cached_property
    def state(self) -> dict[str, Tensor]:
        path = Path(self.weights) if self.weights else hub.fetch(self.name)
        cure = "" if self.weights else "Delete it, and it will be downloaded again."
        return read_state_dict(path / hub.WEIGHTS_FILE if path.is_dir() else path, cure=cure)

    def __call__(self, view: Any) -> Any:
        """A model that is frozen whole never changes, so one serves all of a run's networks."""
        key = view.shape[1:], str(keras.ops.zeros(0).device)
        model = self._frozen_models.get(key) or self._model(view.shape[1:])
        if not self.fine_tune:
            self._frozen_models[key] = model
        return model(view)

    @cached_property
    def _frozen_models(self) -> dict[tuple[Any, ...], Any]:
        return {}

    def _model(self, shape: tuple[int, ...]) -> Any:
        inputs = keras.Input(shape)
        try:
            side = self.enlarge_to or BACKBONES[self.name].sides.get("default")
            size = {"enlarge_to": side} if side else {}
            model = keras.Model(inputs, self.build(inputs, self.state, not self.fine_tune, **size))
        except WrongWeightsError as error:
            raise PgrlError(f"{self.weights} does not fit {self.name}: {error}. Check --backbone.") from None
        fine_tune_top(model, self.fine_tune)
        return model


def modality_of(backbone: Any, form: Format) -> Modality:
    """The views that this backbone takes."""
    if isinstance(form, AudioFormat) and isinstance(backbone, Pretrained):
        return SpeechModality(form)
    return modality_for(form)
