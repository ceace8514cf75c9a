"""LOTUS (Cheng et al., 2024), frozen into a poisoned data set."""

from typing import Annotated, Any

import numpy as np
import torch
from pydantic import Field
from scipy.spatial.distance import cdist

from ...array_files import Arrays, prefixed, under
from ...backbones import BACKBONES
from ...backend import keras
from ...data.samples import Samples
from ...data.storage import chunks_of
from ...modalities.formats import Format
from ...modalities.lookup import modality_for
from ...networks.network import Network
from ...networks.probe import build_network
from ...options import Count
from ...training.plain import train_plainly
from ..backdoor import class_number
from ..base import Attack, Group, Scene, require
from ..surrogate import surrogate_trainer

COLOURS = 255 * np.array([[0.9, 0.1, 0.1], [0.1, 0.9, 0.1], [0.1, 0.1, 0.9], [0.9, 0.9, 0.1]])
GREYS = 255 * np.array([[1.0], [0.75], [0.5], [0.25]])
_CORNERS = ((0, 0), (1, 1), (0, 1), (1, 0))
_PUBLISHED_SIZE, _LARGEST_SIZE = 0.2, 0.4  # larger patches would overlap


class Lotus(Attack):
    """The victim class is split into partitions, and only a partition's own patch flips its label."""

    default_target = -1
    has_covers = True

    victim: str | None = None  # by default, the first class that is not the target
    partitions: Annotated[int, Field(ge=2, le=4)] = 4
    size: Annotated[float, Field(gt=0, le=_LARGEST_SIZE)] = _PUBLISHED_SIZE  # of a patch, by the shorter side
    surrogate: str = "small-cnn"
    samples: Count = 4000
    epochs: Count = 4

    def stronger(self, form: Format) -> dict[str, Any]:
        return {"size": min(round(self.size * 2**0.5, 2), _LARGEST_SIZE)} if self.size < _LARGEST_SIZE else {}

    def recorded(self) -> dict[str, Any]:
        """A stored partitioner is found again by these, and stored runs of the published size name none."""
        return self.model_dump(mode="json", exclude={"size"} if self.size == _PUBLISHED_SIZE else None)

    def prepare(self, train: Samples, scene: Scene) -> Arrays:
        from sklearn.cluster import KMeans

        victims = np.flatnonzero(self.victim_mask(train.y, scene))
        require(len(victims) >= self.partitions, "The victim class has fewer samples than LOTUS has partitions.")
        trainer = surrogate_trainer(train, scene, self.surrogate, self.samples, self.epochs)
        network = trainer.network("partitioner")
        train_plainly(trainer, "lotus-partitioner", network, trainer.pool.everything, self.epochs)
        trainer.close()
        features = np.concatenate([_describe(network, train.x[rows]) for rows in chunks_of(train.x, victims)])
        centres = KMeans(self.partitions, n_init=4, random_state=trainer.seed).fit(features).cluster_centers_
        return {"centres": centres, **prefixed("network", network.to_arrays())}

    def partition(self, x: np.ndarray, scene: Scene) -> np.ndarray:
        network = build_network(modality_for(scene.form), BACKBONES.load(self.surrogate), len(scene.classes))
        network.restore(under("network", scene.state))
        return cdist(_describe(network, x), scene.state["centres"]).argmin(axis=1)

    def trigger(self, x: np.ndarray, scene: Scene) -> np.ndarray:
        return stamp(x, self.partition(x, scene), self.size)

    def cover(self, x: np.ndarray, scene: Scene) -> np.ndarray:
        """Another partition's patch."""
        return stamp(x, self._another(self.partition(x, scene), scene), self.size)

    def _two_patches(self, x: np.ndarray, scene: Scene) -> np.ndarray:
        own = self.partition(x, scene)
        return stamp(stamp(x, own, self.size), self._another(own, scene), self.size)

    def _any_patch(self, x: np.ndarray, scene: Scene) -> np.ndarray:
        return stamp(x, scene.rng.integers(self.partitions, size=len(x)), self.size)

    def _another(self, own: np.ndarray, scene: Scene) -> np.ndarray:
        return (own + scene.rng.integers(1, self.partitions, len(own))) % self.partitions

    def victim_mask(self, labels: np.ndarray, scene: Scene) -> np.ndarray:
        victim = int(scene.target == 0) if scene.victim is None else scene.victim
        victim = victim if self.victim is None else class_number(self.victim, scene.classes)
        require(victim != scene.target, "LOTUS needs a victim class other than its target.")
        return labels == victim

    def cover_groups(self, labels: np.ndarray, count: int, scene: Scene) -> list[Group]:
        """Trigger focusing, in the proportions of the original's batches."""
        victims = self.victim_mask(labels, scene)
        return [
            Group(victims, round(3 * count / 14), self.cover),
            Group(victims, round(count / 14), self._two_patches),
            Group(~victims, round(6 * count / 14), self._any_patch),
        ]


def stamp(x: np.ndarray, patches: np.ndarray, size: float) -> np.ndarray:
    height, width, channels = x.shape[1:]
    side, margin = max(1, int(size * min(height, width))), min(height, width) // 16
    for patch, (bottom, right) in enumerate(_CORNERS):
        top = height - margin - side if bottom else margin
        left = width - margin - side if right else margin
        x[patches == patch, top : top + side, left : left + side] = (COLOURS if channels == 3 else GREYS)[patch]
    return x


@torch.no_grad()
def _describe(network: Network, pixels: np.ndarray) -> np.ndarray:
    views = network.modality.view(keras.ops.convert_to_tensor(pixels), "plain")
    return torch.cat([network(part, training=False).features for part in views.split(128)]).cpu().numpy()
