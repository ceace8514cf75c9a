"""Gathering the audit's observations from a run's pool."""

import zlib
from collections.abc import Collection
from contextlib import closing
from dataclasses import replace
from functools import cache, partial

import numpy as np
import torch
from torch import Tensor

from ...data.storage import chunks_of
from ...errors import PgrlError, suggest
from ...networks.network import Network
from ...networks.probe import Probe
from ...training.outside import trainer_for
from ...training.pool import Batch, Pool
from ...training.trainer import Trainer
from ..texture import cosine_transform, textures
from .observations import Edits, Inputs, Observations

_EDITS = 256
_MOST_CHANNELS, _MOST_COEFFICIENTS = 128, 4096


def observe(trainer: Trainer, network: Network, skip_edits: Collection[str] = ()) -> Observations:
    """The pool as this network sees it. The network must not have learned the poison."""
    pool, rng = trainer.pool, np.random.default_rng(0)
    seen = observations_of(pool, features_for_audit(trainer, network))
    assert seen.texture is not None
    features, texture = seen.features, seen.texture
    for name in (name for name in skip_edits if name not in pool.modality.effects):
        raise PgrlError(f"skip_edits names the unknown effect {name!r}. {suggest(name, pool.modality.effects)}")

    @cache
    def edits() -> Edits:
        # Each class's groups are judged by the edits of the other classes, so all classes get their share.
        rows = rng.choice(len(pool.y), _EDITS, p=(chances := 1 / np.bincount(pool.y)[pool.y]) / chances.sum())
        effects = np.resize([name for name in pool.modality.effects if name not in skip_edits], _EDITS).tolist()
        with closing(trainer_for(trainer, network, pool.modality.edited(pool.stored(rows), effects, rng))) as side:
            changes = features_for_audit(side, network) - features[rows], texture_of(side.pool) - texture[rows]
        return Edits(pool.y[rows], *changes)

    return seen if skip_edits and set(skip_edits) == set(pool.modality.effects) else replace(seen, edits=edits)


def observations_of(pool: Pool, features: np.ndarray) -> Observations:
    """The pool with these features, and without edits."""
    samples = (sample for rows in chunks_of(pool.x) for sample in pool.stored(rows))
    found = [(pool.modality.form.is_blank(x), zlib.crc32(x.data) << 31 ^ zlib.adler32(x.data)) for x in samples]
    blank, checksums = map(np.array, zip(*found, strict=True))
    vouched, false_labels, planted = map(pool.mask, pool.answers)
    return Observations(
        features,
        pool.y,
        pool.classes,
        texture=texture_of(pool),
        subjects=pool.subjects,
        copies=pool.copies,
        inputs=Inputs(partial(_samples, pool), partial(_input_coefficients, pool), torch.get_num_threads()),
        blank=blank,
        checksums=checksums,
        trusted=pool.mask(pool.trusted) & ~vouched & pool.is_verified,
        vouched=vouched,
        false_labels=false_labels,
        planted=planted,
    )


def features_for_audit(trainer: Trainer, network: Network, all_layers: bool = True) -> np.ndarray:
    """A frozen network's summaries, or a trained one's channel means at every depth.

    Training pulls poison and its target together in the last layer.
    """

    def compute(batch: Batch) -> Tensor:
        if isinstance(network, Probe):
            return network.summaries(batch.input("plain"))
        means = network.channel_means(batch.input("plain"))
        return torch.cat([_tamed(layer.float().cpu()) for layer in (means if all_layers else means[-1:])], dim=1)

    return trainer.measure(trainer.pool.everything, compute)


def texture_of(pool: Pool) -> np.ndarray:
    """Each sample's power by frequency band."""
    views = (pool.modality.view(torch.tensor(pool.x[rows]), "plain") for rows in chunks_of(pool.x))
    return np.concatenate([textures(pool.modality.searched(view)).numpy() for view in views])


def some_coefficients(views: Tensor) -> np.ndarray:
    """A fixed draw from each sample's DCT."""
    flat = cosine_transform(views.float()).flatten(1).numpy()
    kept = np.sort(np.random.default_rng(0).permutation(flat.shape[1])[:_MOST_COEFFICIENTS])
    return flat if len(kept) == flat.shape[1] else flat.take(kept, axis=1)


def _input_coefficients(pool: Pool, rows: np.ndarray) -> np.ndarray:
    views = (torch.tensor(pool.modality.searched(pool.x[chunk])) for chunk in chunks_of(pool.x, rows))
    return np.concatenate(list(map(some_coefficients, views)))


def _samples(pool: Pool, rows: np.ndarray) -> np.ndarray:
    return pool.modality.form.to_float(pool.stored(rows))


def _tamed(means: Tensor) -> Tensor:
    """The root shortens the long tails of rectified units."""
    rooted = means.sign() * means.abs().sqrt()
    return torch.nn.functional.adaptive_avg_pool1d(rooted, min(_MOST_CHANNELS, rooted.shape[1]))
