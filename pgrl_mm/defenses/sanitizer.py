"""The public interface for a user's own defence: it judges the samples, and the training is done for it."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from numpy.typing import ArrayLike

from ..errors import PgrlError
from ..networks.network import Network
from ..networks.probe import Probe
from ..seeds import derive_rng
from ..training.plain import train_ordinarily, train_plainly
from ..training.pool import Pool
from ..training.trainer import Trainer
from .base import Defended, Defense, Verdicts


class SampleSet:
    """Labelled samples, one a row. `samples` and `features` are computed only if they are read."""

    def __init__(self, pool: Pool, rows: np.ndarray, features_of: Callable[[np.ndarray], np.ndarray]) -> None:
        self._pool, self._rows, self._features_of = pool, rows, features_of
        self.labels: np.ndarray = pool.y[rows]  # positions among the sorted class names
        self.classes: int = pool.classes

    def __len__(self) -> int:
        return len(self.labels)

    @cached_property
    def samples(self) -> np.ndarray:
        """Pixels from 0 to 255 as (n, height, width, channels), or waveforms from −1 to 1 as (n, samples)."""
        return self._pool.modality.form.to_float(self._pool.stored(self._rows))

    @cached_property
    def features(self) -> np.ndarray:
        """The backbone's output as (n, width). A backbone that is not frozen is first trained on all the data."""
        return self._features_of(self._rows)


@dataclass(frozen=True, kw_only=True)
class Treatment:
    """What to do with the untrusted samples. Each array has one entry for each of them, and may be left out."""

    suspects: ArrayLike | None = None  # True: leave it out
    weights: ArrayLike | None = None  # from 0 to 1: how much it teaches
    labels: ArrayLike | None = None  # the class to train it as


class Sanitizer(Defense):
    """A defence that judges the data before training. Declare settings as annotated attributes, and write `treat`."""

    distributed = False

    @abstractmethod
    def treat(self, data: SampleSet, trusted: SampleSet) -> Treatment:
        """Return what to do with `data`, which may be poisoned. `trusted` is verified, and may be empty."""

    def fit(self, trainer: Trainer) -> Defended:
        """Train a new network on the treated data and the trusted samples."""
        pool = trainer.pool
        weights, labels = trainer.remember("treatment", lambda: self._weights_and_labels(trainer))
        relabelled = labels != pool.y[pool.untrusted]
        reason = np.select([weights == 0, relabelled], ["left out", "relabelled"], "given little weight")
        verdicts = Verdicts((weights < 0.5) | relabelled, np.maximum(1 - weights, relabelled), reason)

        weights = np.r_[weights, np.ones(len(pool.trusted))]
        treated = replace(pool, y=np.r_[labels.astype(pool.y.dtype), pool.y[pool.trusted]])
        with trainer.using(treated if relabelled.any() else pool):
            return Defended(_train_with(trainer, weights), verdicts)

    def _weights_and_labels(self, trainer: Trainer) -> np.ndarray:
        @cache
        def undefended() -> Network:
            network = trainer.network("undefended")
            if not isinstance(network, Probe):
                trainer.expect(2 * trainer.epochs)
                train_plainly(trainer, "undefended", network, pool.everything, trainer.epochs)
            return network

        def features_of(rows: np.ndarray) -> np.ndarray:
            return trainer.features(undefended(), rows) if len(rows) else features_of(pool.untrusted[:1])[:0]

        pool, name = trainer.pool, type(self).__name__
        data = SampleSet(pool, pool.untrusted, features_of)
        treatment = self.treat(data, SampleSet(pool, pool.trusted, features_of))
        if not isinstance(treatment, Treatment):
            raise PgrlError(f"{name}.treat must return a pgrl_mm.Treatment, but gave a {type(treatment).__name__}.")

        def column(field: str, default: ArrayLike, most: int, whole: bool) -> np.ndarray:
            given = getattr(treatment, field)
            values = np.broadcast_to(default, len(data)) if given is None else np.asarray(given)
            fits = values.shape == (len(data),) and values.dtype.kind in "biuf"
            if not (fits and ((values >= 0) & (values <= most)).all() and not (whole and (values % 1).any())):
                raise PgrlError(
                    f"The {field} of {name} must be {len(data):,} {'whole ' * whole}numbers from 0 to {most}, one for "
                    f"each untrusted sample, but are {np.array2string(values, threshold=6)} of shape {values.shape}."
                )
            return values.astype(float)

        weights = column("weights", 1, 1, whole=False) * (1 - column("suspects", 0, 1, whole=True))
        return np.stack([weights, column("labels", pool.y[pool.untrusted], pool.classes - 1, whole=True)])


def _train_with(trainer: Trainer, weights: np.ndarray) -> Network:
    rows = np.flatnonzero(weights)
    if len(rows) < 2:
        raise PgrlError("The defence left out all the samples, so there is nothing to train on.")
    network = trainer.network("main", rows=rows)
    if isinstance(network, Probe):
        # A ridge head counts all its samples alike, so a weight is the chance to be one of them.
        drawn = derive_rng(trainer.seed, "weights").random(len(weights)) * weights.max() < weights
        train_ordinarily(trainer, "train", network, np.flatnonzero(drawn))
    else:
        train_plainly(trainer, "train", network, rows, trainer.epochs, weights=weights)
    return network
