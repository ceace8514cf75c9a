"""What a backbone's frozen layers make of each sample, computed once.

A network takes a tensor, which runs through all its layers, or a `FixedView`, which starts from the stored maps.
"""

import hashlib
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from weakref import WeakKeyDictionary, WeakValueDictionary

import numpy as np
import torch
from torch import Tensor

from ..data.pruning import MAX_CACHE_BYTES
from ..data.storage import collect
from ..modalities.base import Modality
from ..progress import Forecast, progress_bar
from .feature_cache import FeatureCache
from .fused import FusedModel, Values

_BATCH = 64
_QUICKER = {
    "image": "Smaller pictures are quicker: use --effort quick, or lower enlarge_to or image_size with --set.",
    "audio": "Shorter clips are quicker: lower clip_seconds with --set.",
}
_LARGEST = torch.finfo(torch.float16).max


class PreparedSamples:
    """Samples as a modality prepared them. Networks with the same frozen layers share what those make of them."""

    def __init__(self, modality: Modality, values: np.ndarray) -> None:
        self.modality, self.values = modality, values
        self.caches: WeakValueDictionary[str, _Cache] = WeakValueDictionary()


@dataclass(frozen=True)
class FixedView:
    """Rows of prepared samples, each in one of its fixed variants."""

    samples: PreparedSamples
    rows: np.ndarray
    variants: np.ndarray
    device: torch.device
    in_bfloat16: bool  # the run's precision, so that the stored values do not depend on who asks first
    tensor: Callable[[], Tensor]  # the view itself, for layers whose output is not stored


Input = Tensor | FixedView


def tensor_of(x: Input) -> Tensor:
    return x.tensor() if isinstance(x, FixedView) else x


class FrozenLayers:
    def __init__(self, body: FusedModel, published: bool = False) -> None:
        """What `published` layers make is kept for later runs too."""
        self._body, self._published = body, published
        self._calls = body.graph.calls[: body.frozen]
        # A cache lasts as long as both its samples and a network that has used it.
        self._used: WeakKeyDictionary[PreparedSamples, _Cache] = WeakKeyDictionary()

    def start(self, x: Input) -> tuple[Values, int]:
        """Return the values from which a pass through the backbone begins, and their position."""
        if self._calls and isinstance(x, FixedView):
            cache = self._cache_of(x)
            # Features are narrow, and a second pass through a hub model costs more than any room.
            if cache.fits or (self._published and len(self._calls) == len(self._body.graph.calls)):
                return {self._calls[-1].outputs[0]: cache.read(x.rows, x.variants)}, len(self._calls)
        return {0: tensor_of(x)}, 0

    def _cache_of(self, view: FixedView) -> "_Cache":
        samples, name = view.samples, f"{'bfloat16' if view.in_bfloat16 else 'float32'}-{self._digest}"
        lasting_name = hashlib.sha256(name.encode()).hexdigest() if self._published else None
        cache = samples.caches.get(name) or _Cache(self._body, view, lasting_name)
        cache.body = self._body  # the network that made the cache may have other weights by now
        self._used[samples] = samples.caches[name] = cache
        return cache

    @cached_property
    def _digest(self) -> str:
        kinds = [(type(call.layer).__name__, call.shape) for call in self._calls]
        digest = hashlib.sha256(str((kinds, self._body.graph.sampled)).encode())
        for variable in (variable for call in self._calls for variable in getattr(call.layer, "weights", ())):
            digest.update(variable.value.detach().cpu().contiguous().numpy().data)
        return digest.hexdigest()


class _Cache:
    """One float16 table for each variant, filled whole when first needed, so that no result depends on the order."""

    def __init__(self, body: FusedModel, view: FixedView, lasting_name: str | None) -> None:
        self._modality, self._prepared, self._in_bfloat16 = view.samples.modality, view.samples.values, view.in_bfloat16
        self.body, self._device, self._lasting_name = body, view.device, lasting_name
        self._shape = self._compute(self._prepared[:1], 0).shape[1:]
        self._width = math.prod(self._shape)
        self.fits = 2 * self._width * self._modality.variants * len(self._prepared) <= MAX_CACHE_BYTES
        self._tables: dict[int, np.ndarray] = {}

    def read(self, rows: np.ndarray, variants: np.ndarray) -> Tensor:
        found = np.empty((len(rows), self._width), np.float16)
        for variant in np.unique(variants).tolist():
            if variant not in self._tables:
                self._tables[variant] = collect(self._fill(variant), (len(self._prepared), self._width), np.float16)
            found[variants == variant] = self._tables[variant][rows[variants == variant]]
        return torch.from_numpy(found).to(self._device).float().view(-1, *self._shape)

    def _fill(self, variant: int) -> Iterator[np.ndarray]:
        def flattened(prepared: np.ndarray) -> np.ndarray:
            return self._compute(prepared, variant).flatten(1).float().clamp(-_LARGEST, _LARGEST).half().cpu().numpy()

        lasting = self._lasting_name and FeatureCache(f"{variant}-{self._lasting_name}", self._width)
        count, forecast = len(self._prepared), Forecast("The frozen layers", _QUICKER[self._modality.form.modality])
        with progress_bar("Frozen layers", count, leave=False) as bar:
            for start in range(0, count, _BATCH):
                prepared = self._prepared[start : start + _BATCH]
                with forecast.step(steps_left=(count - start - len(prepared)) / _BATCH):
                    rows = lasting.through(prepared, flattened) if lasting else flattened(prepared)
                yield rows
                bar.update(len(prepared))

    @torch.no_grad()
    def _compute(self, prepared: np.ndarray, variant: int) -> Tensor:
        with torch.autocast(self._device.type, torch.bfloat16, enabled=self._in_bfloat16, cache_enabled=False):
            view = self._modality.variant(torch.tensor(prepared, device=self._device), variant)
            values = self.body.run({0: view}, stop=self.body.frozen)
        return values[self.body.graph.calls[self.body.frozen - 1].outputs[0]]
