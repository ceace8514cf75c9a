"""Running a deployable model on stored samples."""

import numpy as np
import torch

from ..backend import keras
from ..modalities.formats import Format
from ..networks.fused import FusedModel

_BATCH = 128


class Classifier:
    def __init__(self, model: object, form: Format) -> None:
        self._fused, self._form = FusedModel(model), form

    @torch.no_grad()
    def probabilities(self, stored: np.ndarray) -> np.ndarray:
        model = self._fused.model
        device = model.weights[0].value.device
        result = np.empty((len(stored), model.output_shape[-1]), np.float32)
        with keras.device(str(device)):
            for start in range(0, len(stored), _BATCH):
                raw = torch.from_numpy(self._form.to_float(stored[start : start + _BATCH])).to(device)
                result[start : start + _BATCH] = self._fused(raw).cpu().numpy()
        return result

    def __call__(self, stored: np.ndarray) -> np.ndarray:
        return self.probabilities(stored).argmax(axis=1)
