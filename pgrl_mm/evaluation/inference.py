"""Running a deployable model on stored samples."""

from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..backend import keras
from ..data.storage import chunks_of
from ..modalities.formats import Format
from ..networks.flags import Flagger
from ..networks.fused import FusedModel
from ..networks.network import FEATURE_LAYER, Network
from ..training.outside import features_of
from ..training.trainer import Trainer
from .answers import Answers, on_stored

_BATCH = 128
_CLOSE_CALL = 0.1  # of logits
_CLOSE_TO_THE_BAR = 0.03


def split_at_features(model: Any) -> tuple[Any, Any]:
    """A deployable model as two that share its weights: from input to features, and from there to probabilities."""
    backbone, features = model.get_layer(FEATURE_LAYER), []

    def call(layer: Any, *args: Any, **kwargs: Any) -> Any:
        """A nested model's `output` is its own, so the one that it has in the outer model is caught here."""
        output = layer(*args, **kwargs)
        features.extend([output] if layer is backbone else [])
        return output

    raw = keras.Input(model.input_shape[1:], name="input")
    keras.models.clone_model(model, raw, clone_function=lambda layer: layer, call_function=call)
    x = start = keras.Input(backbone.output_shape[1:])
    for layer in model.layers[model.layers.index(backbone) + 1 :]:
        x = layer(x)
    return keras.Model(raw, features[0]), keras.Model(start, x)


class Classifier:
    def __init__(self, model: Any, form: Format, flags: Flagger | None = None) -> None:
        self._form, self.flags, self._device = form, flags, model.weights[0].value.device
        with keras.device(str(self._device)):
            self._body, self._head = split_at_features(model)

    @cached_property
    def _fused(self) -> FusedModel:
        return FusedModel(self._body)

    def __call__(self, stored: np.ndarray) -> Answers:
        if not len(stored):
            return Answers(np.empty((0, self._head.output_shape[-1])), self.flags and np.empty(0, int))
        return on_stored(self._predict, self._form, _BATCH)(stored)

    @torch.no_grad()
    def _predict(self, raw: np.ndarray) -> Answers:
        with keras.device(str(self._device)):
            return self.from_features(self._fused(torch.from_numpy(raw).to(self._device)))

    @torch.no_grad()
    def from_features(self, features: Tensor) -> Answers:
        with keras.device(str(self._device)):
            probabilities = self._head(features.to(self._device), training=False).cpu().numpy()
        if self.flags is None:
            return Answers(probabilities)
        return Answers(probabilities, self.flags.of(features.float().cpu().numpy(), probabilities.argmax(axis=1)))


def with_cached_features(exact: Classifier, trainer: Trainer, network: Network, stored: np.ndarray) -> Answers:
    """For a probe. Its features are in the run's precision, so `exact` settles the close calls."""
    if not len(stored):
        return exact(stored)
    features = features_of(trainer, network, stored)
    answers = exact.from_features(torch.from_numpy(features))
    for chunk in chunks_of(stored, np.flatnonzero(_close_calls(answers, features, exact.flags))):
        settled = exact(stored[chunk])
        answers.probabilities[chunk] = settled.probabilities
        if answers.flags is not None:
            answers.flags[chunk] = settled.flags
    return answers


def _close_calls(answers: Answers, features: np.ndarray, flags: Flagger | None) -> np.ndarray:
    """Where rounding could change the class or the flag."""
    second, first = np.sort(answers.probabilities, axis=1)[:, -2:].T
    close, labels = first < second * np.exp(_CLOSE_CALL), answers.labels
    heads, familiarity = flags or Flagger()
    if familiarity:
        close |= abs(familiarity.distance(features) - 1) < _CLOSE_TO_THE_BAR
    for _, label, kernel, bias in zip(*heads or (), strict=True):
        scores = features[labels == label] @ kernel + bias
        close[labels == label] |= abs(scores[:, label] - np.delete(scores, label, axis=1).max(axis=1)) < _CLOSE_CALL
    return close
