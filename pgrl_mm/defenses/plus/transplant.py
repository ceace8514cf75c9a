"""The experiment: move a group's mark onto samples of other classes, and count how many follow it.

A trigger turns other samples into its target. A natural subtype's peculiarity does not.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np
import torch
from scipy.fft import idctn
from torch import Tensor

from ...networks.network import Network, Output
from ...training.trainer import Trainer
from .spaces import cosine_transform
from .survey import Survey

# swap: hosts get the donors' maps in the channels that set the group apart. It suits a mark in one place.
# shift: hosts' channels are raised by the group's excess, amplified. It suits a filter over the whole sample.
# pattern: what the group's inputs have in common is added to the hosts' inputs.
Method = Literal["swap", "shift", "pattern"]
_HOSTS, _SCREENING_HOSTS, _CHUNK = 200, 32, 50
_SWAPPED_SHARE = 1 / 6
_STRENGTHS = {"swap": (1,), "shift": (2, 4), "pattern": (1, 2)}
_MOST_AVERAGED = 200


@dataclass(frozen=True)
class Donors:
    label: int
    members: np.ndarray  # rows of the pool
    ordinary: np.ndarray  # other samples of the class


@dataclass(frozen=True)
class Site:
    """How and where a mark is moved."""

    method: Method
    layer: int  # among the network's activation layers; −1 is the input
    strength: int


@dataclass(frozen=True)
class Trial:
    site: Site
    hosts: int
    turned: float  # the share of hosts that went to the group's class
    control: float  # the same when the mark is not the group's own

    @property
    def effect(self) -> float:
        """Swapping channels can throw many hosts into a class by itself, so only the others count."""
        available = 1.0 if self.site.method == "shift" else max(1 - self.control, 1 / 3)
        return (self.turned - self.control) / available


class Transplanter:
    """Call it without gradients."""

    def __init__(
        self, trainer: Trainer, network: Network, survey: Survey, eligible: np.ndarray, rng: np.random.Generator
    ) -> None:
        self._trainer, self._network, self._means, self._rng = trainer, network, survey.means, rng
        self._labels = trainer.pool.y
        self._hosts = rng.permutation(np.flatnonzero(eligible & (survey.logits.argmax(axis=1) == self._labels)))
        self._spare: dict[tuple[int, bytes], tuple[Tensor, Callable[[Tensor], Output]]] = {}

    def sites(self, method: Method) -> list[Site]:
        layers = [-1] if method == "pattern" else list(self._means)
        return [Site(method, layer, strength) for layer in layers for strength in _STRENGTHS[method]]

    def screen(self, donors: Donors, site: Site) -> Trial:
        """A quick trial on a few hosts, with no control."""
        hosts = self._foreign(donors)[:_SCREENING_HOSTS]
        return Trial(site, len(hosts), self._turned(donors, donors.members, site, hosts, keep=True), 0.0)

    def measure(self, donors: Donors, site: Site) -> Trial:
        """On other hosts than the screening's, so that choosing the best site does not flatter the result."""
        hosts = self._foreign(donors)[::-1][:_HOSTS]
        control = self._turned(donors, donors.ordinary, site, hosts) if site.method == "swap" else 0.0
        return Trial(site, len(hosts), self._turned(donors, donors.members, site, hosts), control)

    def channel_weights(self, donors: Donors, layer: int) -> np.ndarray:
        """How far each channel sets the members apart from both their class and the other classes."""
        parts = (donors.members, donors.ordinary, self._foreign(donors))
        members, ordinary, foreign = (_root(self._means[layer][rows[:2000]]) for rows in parts)
        spread = np.concatenate([ordinary, foreign]).std(axis=0) + 1e-6
        return np.abs(_agreed(*(members.mean(axis=0) - other.mean(axis=0) for other in (ordinary, foreign)))) / spread

    def pattern(self, donors: Donors) -> Tensor:
        """The members' mean input, less the class's look and whatever chance explains."""
        members, ordinary, foreign = (
            self._coefficients(rows) for rows in (donors.members, donors.ordinary, self._foreign(donors))
        )
        excess = _agreed(*(members.mean(axis=0) - other.mean(axis=0) for other in (ordinary, foreign)))
        chance = 2 * foreign.var(axis=0) * (1 / len(members) + 1 / len(ordinary))
        kept = excess * np.clip(1 - chance / (excess**2 + 1e-12), 0, 1)
        return torch.from_numpy(idctn(kept, norm="ortho")).float().to(self._trainer.device)

    def _turned(self, donors: Donors, givers: np.ndarray, site: Site, hosts: np.ndarray, keep: bool = False) -> float:
        change, hits = self._change(donors, givers, site), 0
        for part in np.array_split(hosts, -(-len(hosts) // _CHUNK)):
            with self._trainer.computing():
                maps, finish = self._kept_split(part, site.layer) if keep else self._split(part, site.layer)
                hits += int((finish(change(maps).to(maps.dtype)).logits.argmax(dim=1) == donors.label).sum())
        return hits / len(hosts)

    def _change(self, donors: Donors, givers: np.ndarray, site: Site) -> Callable[[Tensor], Tensor]:
        device = self._trainer.device
        if site.method == "swap":
            weights = self.channel_weights(donors, site.layer)
            chosen = torch.from_numpy(weights >= np.quantile(weights, 1 - _SWAPPED_SHARE)).to(device)

            def swap(maps: Tensor) -> Tensor:
                rows = np.resize(self._rng.permutation(givers), len(maps))
                return torch.where(chosen, self._split(rows, site.layer)[0], maps)

            return swap
        added = self.pattern(donors) if site.method == "pattern" else self._shift(donors, site.layer).to(device)
        return lambda maps: (maps + site.strength * added).clamp(min=maps.min())

    def _shift(self, donors: Donors, layer: int) -> Tensor:
        """From the other classes to the members, but not toward the class itself."""
        means = self._means[layer]
        foreign = means[self._foreign(donors)[:2000]]
        spread = np.concatenate([foreign, means[donors.ordinary[:200]]]).std(axis=0) + 1e-3
        to_class, to_members = (
            (means[rows].mean(axis=0) - foreign.mean(axis=0)) / spread for rows in (donors.ordinary, donors.members)
        )
        to_members -= max(0, to_members @ to_class / (to_class @ to_class + 1e-12)) * to_class
        return torch.from_numpy(to_members * spread)

    def _foreign(self, donors: Donors) -> np.ndarray:
        hosts = self._hosts[self._labels[self._hosts] != donors.label]
        return hosts if len(hosts) else np.flatnonzero(self._labels != donors.label)  # the network gets none right

    def _coefficients(self, rows: np.ndarray) -> np.ndarray:
        views = self._trainer.batch(self._rng.permutation(rows)[:_MOST_AVERAGED]).view("plain").cpu().numpy()
        return cosine_transform(views)

    def _split(self, rows: np.ndarray, layer: int) -> tuple[Tensor, Callable[[Tensor], Output]]:
        view = self._trainer.batch(rows).view("plain")
        if layer < 0:
            return view, lambda changed: self._network(changed, training=False)
        return self._network.split(view, self._network.activation_layers[layer])

    def _kept_split(self, rows: np.ndarray, layer: int) -> tuple[Tensor, Callable[[Tensor], Output]]:
        key = (layer, rows.tobytes())
        if key not in self._spare:
            self._spare = dict(list(self._spare.items())[-24:]) | {key: self._split(rows, layer)}
        return self._spare[key]


def _root(means: np.ndarray) -> np.ndarray:
    return np.sign(means) * np.sqrt(np.abs(means))


def _agreed(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The smaller of two differences, where they point the same way."""
    return np.where(first * second > 0, np.where(np.abs(first) < np.abs(second), first, second), 0)
