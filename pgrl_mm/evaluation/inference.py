"""Running a deployable model on stored samples."""

from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..backend import keras
from ..data.storage import chunks_of
from ..modalities.formats import Format
from ..networks.flags import Flags
from ..networks.fused import FusedModel
from ..networks.network import FEATURE_LAYER, Network
from ..training.outside import features_of
from ..training.trainer import Trainer
from .answers import Answers

_BATCH = 128
_CLOSE_CALL = 0.1  # of logits


def split_at_features(model: Any) -> tuple[Any, Any]:
    """A deployable model as two that share its weights: from input to features, and from there to probabilities."""
    backbone = model.get_layer(FEATURE_LAYER)
    # A nested model's `output` is its own, and Keras has no public view of the calls in the outer one.
    nodes = (node for level in model._nodes_by_depth.values() for node in level)  # noqa: SLF001
    (features,) = next(node.outputs for node in nodes if node.operation is backbone)
    x = start = keras.Input(features.shape[1:])
    for layer in model.layers[model.layers.index(backbone) + 1 :]:
        x = layer(x)
    return keras.Model(model.input, features), keras.Model(start, x)


class Classifier:
    def __init__(self, model: Any, form: Format, flags: Flags | None = None) -> None:
        self._model, self._form, self.flags = model, form, flags
        self._device = model.weights[0].value.device

    @cached_property
    def _whole(self) -> FusedModel:
        return FusedModel(self._model)

    @cached_property
    def _halves(self) -> list[FusedModel]:
        return [FusedModel(half) for half in split_at_features(self._model)]

    @torch.no_grad()
    def __call__(self, stored: np.ndarray) -> Answers:
        probabilities = np.empty((len(stored), self._model.output_shape[-1]), np.float32)
        flags = np.zeros(len(stored), int)
        with keras.device(str(self._device)):
            for start in range(0, len(stored), _BATCH):
                rows = slice(start, start + _BATCH)
                raw = torch.from_numpy(self._form.to_float(stored[rows])).to(self._device)
                if self.flags is None:
                    probabilities[rows] = self._whole(raw).cpu().numpy()
                else:
                    probabilities[rows], flags[rows] = self.from_features(self._halves[0](raw))
        return Answers(probabilities, None if self.flags is None else flags)

    @torch.no_grad()
    def from_features(self, features: Tensor) -> Answers:
        with keras.device(str(self._device)):
            probabilities = self._halves[1](features.to(self._device)).cpu().numpy()
        if self.flags is None:
            return Answers(probabilities)
        return Answers(probabilities, self.flags.of(features.cpu().numpy(), probabilities.argmax(axis=1)))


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


def _close_calls(answers: Answers, features: np.ndarray, flags: Flags | None) -> np.ndarray:
    """Where rounding could change the class or the flag."""
    second, first = np.sort(answers.probabilities, axis=1)[:, -2:].T
    close, labels = first < second * np.exp(_CLOSE_CALL), answers.labels
    for _, label, kernel, bias in zip(*flags or (), strict=True):
        scores = features[labels == label] @ kernel + bias
        close[labels == label] |= abs(scores[:, label] - np.delete(scores, label, axis=1).max(axis=1)) < _CLOSE_CALL
    return close
