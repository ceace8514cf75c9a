"""Gathering the audit's observations from a run's pool."""

import math
import zlib
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import torch

from ...data.storage import chunks_of
from ...networks.network import Network
from ...networks.probe import build_network
from ...training.plain import train_plainly
from ...training.pool import Pool
from ...training.trainer import Trainer
from ..pgrl.lcv import label_deficit
from .audit import audit
from .decision import Standards
from .groups import Group, mask_of
from .observations import Inputs, Observations
from .survey import Survey, input_coefficients, survey

_STAND_IN_LENGTH, _FEWEST_STAND_IN_EPOCHS = 0.35, 4
_GROUPS_FOR_EACH_CLASS = 5


class Observer:
    def __init__(self, trainer: Trainer, search_inputs: bool = True, search_all_layers: bool = True) -> None:
        self._trainer, self._search_inputs, self._all_layers = trainer, search_inputs, search_all_layers

    def of_frozen(self, network: Network) -> Observations:
        """Every process takes part."""
        surveyed = survey(self._trainer, network, self._all_layers)
        return self._observations(self._trainer.features(network, self._trainer.pool.everything), surveyed)

    def of_trained(self, network: Network, early_deficit: np.ndarray | None) -> Observations:
        """Every process takes part, and `with_reference_features` must follow."""
        surveyed, labels = survey(self._trainer, network, self._all_layers), self._trainer.pool.y
        # To a network that learns, relabelled poison is hard at first, and then suddenly easy.
        lead = None if early_deficit is None else early_deficit - label_deficit(surveyed.logits, labels)
        return replace(self._observations(surveyed.layers, surveyed), lead=lead)

    def _observations(self, features: np.ndarray, surveyed: Survey) -> Observations:
        seen = replace(observations_of(self._trainer.pool, features, surveyed.texture), layers=surveyed.layers)
        return seen if self._search_inputs else replace(seen, inputs=None)

    def with_reference_features(self, seen: Observations, standards: Standards, known: Sequence[Group]) -> Observations:
        """Those of a network that has not learned the poison. The first process does this alone."""
        return replace(
            seen, features=self._published if self._trainer.pool.reference else self._stand_in(seen, standards, known)
        )

    @cached_property
    def _published(self) -> np.ndarray:
        assert self._trainer.pool.reference
        backbone, pool = self._trainer.pool.reference
        with closing(self._trainer.on(pool, backbone)) as side:
            return side.features(build_network(pool.modality, backbone, pool.classes), pool.everything)

    def _stand_in(self, seen: Observations, standards: Standards, known: Sequence[Group]) -> np.ndarray:
        """From a network of our own that is trained without the likeliest group of each class."""
        trainer, pool = self._trainer, self._trainer.pool
        groups = audit(seen, standards, known, shown=_GROUPS_FOR_EACH_CLASS * pool.classes).groups
        likeliest = {group.label: group for group in reversed(groups) if group.may_go and group not in known}
        left_out = mask_of([*likeliest.values(), *(group for group in groups if group.removed)], len(pool.y))
        epochs = min(trainer.epochs, max(_FEWEST_STAND_IN_EPOCHS, math.ceil(_STAND_IN_LENGTH * trainer.epochs)))
        with closing(trainer.on(pool, epochs=epochs)) as side:
            with torch.enable_grad():
                network = side.network("stand-in")
                train_plainly(side, "stand-in", network, np.flatnonzero(~left_out), epochs)
            return survey(side, network, all_layers=True).layers


def observations_of(pool: Pool, features: np.ndarray, texture: np.ndarray) -> Observations:
    samples = (sample for rows in chunks_of(pool.x) for sample in pool.stored(rows))
    found = [(pool.modality.form.is_blank(x), zlib.crc32(x.data) << 31 ^ zlib.adler32(x.data)) for x in samples]
    blank, checksums = map(np.array, zip(*found, strict=True))
    vouched, false_labels, planted = map(pool.mask, pool.answers)
    return Observations(
        features,
        pool.y,
        pool.classes,
        texture=texture,
        subjects=pool.subjects,
        inputs=Inputs(partial(_samples, pool), partial(input_coefficients, pool), torch.get_num_threads()),
        blank=blank,
        checksums=checksums,
        trusted=pool.mask(pool.trusted) & ~vouched,
        vouched=vouched,
        false_labels=false_labels,
        planted=planted,
    )


def _samples(pool: Pool, rows: np.ndarray) -> np.ndarray:
    return pool.modality.form.to_float(pool.stored(rows))
