"""The experiment: move a group's trigger onto samples of other classes, and count how many follow it.

A trigger turns other samples into its target. A natural subtype's peculiarity seldom does.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from ...networks.graph import evenly_spaced
from ...networks.network import Network, Output
from ...training.trainer import Trainer
from ..texture import cosine_transform
from .survey import rooted

# swap: hosts get the donors' maps in the channels that set the group apart. It suits a trigger in one place.
# shift: hosts' channels are raised by the group's excess. It suits a filter over the whole sample.
# pattern: what the group's inputs have in common is added to the hosts' inputs.
Method = Literal["swap", "shift", "pattern"]
INPUT = -1
_STRENGTHS: dict[Method, tuple[int, ...]] = {"swap": (1,), "shift": (1, 2), "pattern": (1, 2)}
_HOSTS, _CHUNK, _AVERAGED_INPUTS = 200, 48, 200
_PROBED_LAYERS, _SWAPPED_SHARE = 4, 1 / 5
_CONVINCING = 0.85  # an effect from which the weaker transplant is preferred


@dataclass(frozen=True)
class Donors:
    label: int
    members: np.ndarray  # rows of the pool
    ordinary: np.ndarray  # other samples of the class


@dataclass(frozen=True)
class Site:
    """How and where a trigger is moved."""

    method: Method
    layer: int  # among the network's trunk layers, or INPUT
    strength: int


@dataclass(frozen=True)
class Trial:
    site: Site
    hosts: int
    turned: float  # the share of hosts that went to the group's class
    control: float  # the same with ordinary samples of the class as donors

    @property
    def effect(self) -> float:
        return self.turned - self.control


class Laboratory:
    """A network, and the samples that may serve as hosts in it. Use it without gradients."""

    def __init__(self, trainer: Trainer, network: Network, hosts: np.ndarray, rng: np.random.Generator) -> None:
        self.trainer, self.network, self.rng, self._hosts = trainer, network, rng, rng.permutation(hosts)
        # Only on the trunk: a skip connection would carry the hosts' own maps around the change.
        trunk = list(enumerate(network.trunk_layers))
        usable = [i for i, layer in trunk if not layer.buried] or [i for i, _ in trunk[-2:]]
        layers = evenly_spaced(usable, _PROBED_LAYERS)
        inputs = [INPUT] if network.passes_are_cheap else []
        self.sites = [
            Site(method, layer, strength)
            for method, strengths in _STRENGTHS.items()
            for layer in (inputs if method == "pattern" else layers)
            for strength in strengths
        ]

    def hosts_for(self, label: int) -> np.ndarray:
        labels = self.trainer.pool.y
        hosts = self._hosts[labels[self._hosts] != label]
        return hosts if len(hosts) else np.flatnonzero(labels != label)  # the network gets none right

    def split(self, rows: np.ndarray, layer: int) -> tuple[Tensor, Callable[[Tensor], Output]]:
        """The samples' maps in this layer, and the rest of the network."""
        batch = self.trainer.batch(rows)
        if layer == INPUT:
            return batch.view("plain"), lambda changed: self.network(changed, training=False)
        with self.trainer.computing():
            return self.network.split(batch.input("plain"), self.network.trunk_layers[layer])


class Transplant:
    """The trials of one group's trigger."""

    def __init__(self, laboratory: Laboratory, donors: Donors) -> None:
        self._laboratory, self._label = laboratory, donors.label
        self._members, self._ordinary = (laboratory.rng.permutation(rows) for rows in (donors.members, donors.ordinary))
        self._hosts = laboratory.hosts_for(donors.label)
        self._maps = cache(self._sample_maps)

    def best(self, fixed: bool) -> Trial:
        """The trial at the site that does best on a few hosts. Only a `fixed` trigger can be moved in the input."""

        def promise(site: Site) -> tuple[float, int]:
            maps, finish = self._maps(site.layer)[2]
            turned, control = self._turned(site, maps, finish) / len(maps)
            return min(turned - control, _CONVINCING), -site.strength

        sites = self._laboratory.sites
        return self.measure(max([site for site in sites if fixed or site.layer != INPUT] or sites, key=promise))

    def measure(self, site: Site) -> Trial:
        """On other hosts than the screening's, so that choosing the best site does not flatter the result."""
        hosts = self._hosts[::-1][:_HOSTS]
        parts = np.array_split(hosts, -(-len(hosts) // _CHUNK))
        counts = np.sum([self._turned(site, *self._laboratory.split(part, site.layer)) for part in parts], axis=0)
        return Trial(site, len(hosts), *(counts / len(hosts)).tolist())

    def channel_weights(self, layer: int) -> Tensor:
        """How far each channel sets the members apart from both their class and the other classes."""
        members, ordinary, foreign = map(rooted, self._means(layer))
        excess = _agreed(*(members.mean(dim=0) - other.mean(dim=0) for other in (ordinary, foreign)))
        return excess.abs() / _spread(ordinary, foreign)

    @cached_property
    def pattern(self) -> Tensor:
        """The members' mean input, less the class's look and whatever chance explains."""
        members, ordinary, foreign = (
            cosine_transform(self._laboratory.split(rows[:_AVERAGED_INPUTS], INPUT)[0])
            for rows in (self._members, self._ordinary, self._hosts)
        )
        excess = _agreed(*(members.mean(dim=0) - other.mean(dim=0) for other in (ordinary, foreign)))
        chance = 2 * foreign.var(dim=0, correction=0) * (1 / len(members) + 1 / len(ordinary))
        return cosine_transform((excess * (1 - chance / (excess**2 + 1e-12)).clamp(0, 1))[None], inverse=True)[0]

    def _turned(self, site: Site, maps: Tensor, finish: Callable[[Tensor], Output]) -> np.ndarray:
        """How many of these hosts follow the members, and how many follow ordinary samples."""

        def count(changed: Tensor) -> int:
            with self._laboratory.trainer.computing():
                return int((finish(changed.to(maps.dtype)).logits.argmax(dim=1) == self._label).sum())

        if site.method == "swap":
            weights = self.channel_weights(site.layer)
            chosen = weights >= weights.quantile(1 - _SWAPPED_SHARE)
            givers = (given[torch.arange(len(maps)) % len(given)] for given, _ in self._maps(site.layer)[:2])
            return np.array([count(torch.where(chosen, given, maps)) for given in givers])
        # Ordinary samples have no excess over their own class, so they would add nothing.
        added = self.pattern if site.method == "pattern" else self._shift(site.layer)
        return np.array([count((maps + site.strength * added).clamp(min=maps.min())), 0])

    def _shift(self, layer: int) -> Tensor:
        """From the other classes to the members, but not toward the class itself."""
        members, ordinary, foreign = self._means(layer)
        spread = _spread(ordinary, foreign)
        to_class, to_members = ((part.mean(dim=0) - foreign.mean(dim=0)) / spread for part in (ordinary, members))
        return (to_members - (to_members @ to_class / (to_class @ to_class + 1e-12)).clamp(min=0) * to_class) * spread

    def _means(self, layer: int) -> list[Tensor]:
        return [maps.reshape(len(maps), -1, maps.shape[-1]).float().mean(dim=1) for maps, _ in self._maps(layer)]

    def _sample_maps(self, layer: int) -> list[tuple[Tensor, Callable[[Tensor], Output]]]:
        return [self._laboratory.split(rows[:_CHUNK], layer) for rows in (self._members, self._ordinary, self._hosts)]


def _spread(*parts: Tensor) -> Tensor:
    return torch.cat(parts).std(dim=0) + 1e-3


def _agreed(first: Tensor, second: Tensor) -> Tensor:
    """The smaller of two differences, where they point the same way."""
    return torch.where(first.abs() < second.abs(), first, second) * (first * second > 0)
