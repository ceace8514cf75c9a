"""pgrl-plus: train normally, look for planted groups on the way, and unlearn only those."""

import math
from typing import Annotated

import numpy as np
from pydantic import BeforeValidator
from torch import Tensor

from ...array_files import Arrays
from ...networks.network import Network
from ...options import OpenShare, Positive, Share
from ...training.plain import smoothed_cross_entropy
from ...training.pool import Batch, Pool
from ...training.trainer import Epoch, Trainer
from ..base import Defended, Defense, Finding, Verdicts
from .consistency import standing_out, stranger_shares, transported_deficits
from .inspection import Evidence, Inspector, Marks, is_sizeable
from .spaces import FeatureSpace, InputSpace, layer_means

_SKIP_FROM, _UNLEARN_FROM = 0.35, 0.6  # positions along a group's direction
_STRICT_WEIGHT = 3.0  # these labels are already half disbelieved, so their gradient is small
_EARLY_EPOCHS = 3
_CLEAR_DISAGREEMENT = math.log(10)
_LARGEST_SEARCH = 10_000
_FEWEST_ACCUSED = 25
_UNLEARNING_SHARE, _MOST_REPEATS = 0.02, 8

Fractions = Annotated[tuple[OpenShare, ...], BeforeValidator(lambda v: v.split(",") if isinstance(v, str) else v)]


def unlearning_loss(logits: Tensor, labels: Tensor) -> Tensor:
    """−log(1 − p_label): steep while the label is believed, and zero once it is not."""
    others = logits.scatter(1, labels[:, None], -math.inf)
    return logits.logsumexp(dim=1) - others.logsumexp(dim=1)


class PgrlPlus(Defense, Evidence):
    checks: Fractions = (0.35, 0.75)  # when to search, as shares of the epochs
    search_inputs: bool = True
    search_all_layers: bool = True
    unlearn: bool = True
    least_strangers: Share = 0.08
    stranger_ratio: Positive = 2.0
    strict_quota: OpenShare = 0.65
    disagreeing_share: Share = 0.005

    def fit(self, trainer: Trainer) -> Defended:
        pool, state = trainer.pool, trainer.state
        for name in ("position", "deficit", "early_deficit"):
            state.setdefault(name, np.zeros(len(pool.y)))
        for name in ("separation", "in_input", "strangers", "strict"):
            state.setdefault(name, np.zeros(pool.classes, bool if name in ("in_input", "strict") else float))
        checks = sorted({min(math.ceil(share * trainer.epochs), trainer.epochs - 1) for share in self.checks})
        network = trainer.network("main")
        optimizer = trainer.optimizer("train", network.parameters)

        def loss(batch: Batch) -> Tensor:
            logits, weight = network(batch.view()).logits, batch.pick(weights)
            seen.add(batch.rows, logits)
            learned = smoothed_cross_entropy(logits, batch.y) * weight.clamp(min=0)
            return (learned - unlearning_loss(logits, batch.y) * weight.clamp(max=0)).mean()

        for epoch in trainer.stage("train", trainer.epochs):
            if epoch.number in checks:
                self._check(trainer, network, epoch, with_inputs=self.search_inputs and epoch.number == checks[0])
            # Dropping doubtful labels earlier would slow a backdoor just enough to hide it from the checks.
            weights = self._signed_weights(trainer, drop_disagreeing=epoch.number >= max(checks, default=0))
            seen = trainer.tally()
            trainer.run(epoch, optimizer, _with_rare_groups_repeated(trainer), loss)
            self._verify_labels(trainer, epoch, seen.result())
            epoch.log["suspects"] = int(self._verdicts(trainer).suspect.sum())
        return Defended(network, self._verdicts(trainer), _findings(trainer, self))

    def _check(self, trainer: Trainer, network: Network, epoch: Epoch, with_inputs: bool) -> None:
        pool, state = trainer.pool, trainer.state
        if self.search_all_layers:
            features = trainer.measure(pool.everything, lambda batch: layer_means(network, batch.view("plain")))
        else:
            features = trainer.features(network, pool.everything)

        def search() -> dict[str, np.ndarray]:
            inputs = InputSpace(pool, trainer.seed) if with_inputs else None
            trusted, rng = pool.everything >= pool.untrusted_count, epoch.rng.spawn(1)[0]
            inspector = Inspector(self, FeatureSpace(features, pool.y), inputs, trusted, state["early_deficit"], rng)
            for label, rows in _class_parts(pool):
                known = Marks(state["position"][rows], state["separation"][label], state["in_input"][label])
                marks = inspector.inspect(rows, known, state["strangers"][label])
                state["position"][rows] = marks.position * ~trusted[rows]
                state["separation"][label], state["in_input"][label] = marks.separation, marks.in_input
            return state

        state.update(trainer.cluster.from_leader(search))
        state["strict"] = standing_out(
            state["strangers"], np.bincount(pool.y), self.least_strangers, self.stranger_ratio
        )

    def _verify_labels(self, trainer: Trainer, epoch: Epoch, logits: np.ndarray) -> None:
        """Label consistency from the epoch's own logits. A running mean over epochs replaces PGRL's views."""
        pool, state = trainer.pool, trainer.state
        sizes = np.bincount(pool.y, minlength=pool.classes)
        if 0 < epoch.number < _EARLY_EPOCHS:  # the first epoch's logits are mostly noise
            state["strangers"] += stranger_shares(logits, pool.y) / (_EARLY_EPOCHS - 1)
        # Relabelled samples must not earn their class a larger share.
        shares = (sizes - _group_sizes(trainer)) * np.where(_strict_classes(trainer), self.strict_quota, 1)
        deficit = transported_deficits(logits, pool.y, shares)
        state["deficit"] = (state["deficit"] + deficit) / 2 if epoch.number else deficit
        if epoch.number < _EARLY_EPOCHS - 1:
            state["early_deficit"] = state["deficit"]

    def _disagreeing(self, trainer: Trainer) -> np.ndarray:
        """The few samples outside any group whose labels trail the most."""
        deficit = _open_deficits(trainer) * ~_strict_classes(trainer)[trainer.pool.y]
        return deficit > max(np.quantile(deficit, 1 - self.disagreeing_share), _CLEAR_DISAGREEMENT)

    def _signed_weights(self, trainer: Trainer, drop_disagreeing: bool) -> np.ndarray:
        """Positive to learn a sample's label, zero to skip it, negative to unlearn it."""
        position = trainer.state["position"]
        skipped = (position >= _SKIP_FROM) | (self._disagreeing(trainer) & drop_disagreeing)
        weights = np.select([position >= _UNLEARN_FROM, _rejected(trainer), skipped], [-1, -_STRICT_WEIGHT, 0], 1)
        return weights if self.unlearn else weights.clip(min=0)

    def _verdicts(self, trainer: Trainer) -> Verdicts:
        """Scores run from 0 to 1 by label disagreement, and from 1 to 2 inside a group."""
        position, deficit, rows = trainer.state["position"], trainer.state["deficit"], trainer.pool.untrusted
        grouped = position > 0.5
        score = np.where(grouped, 1 + np.tanh(position), (1 + np.tanh(deficit / 4)) / 2)
        reason = np.array(["its label disagrees", "it belongs to an outlying group"], object)[grouped.astype(int)]
        return Verdicts((grouped | _rejected(trainer) | self._disagreeing(trainer))[rows], score[rows], reason[rows])


def _group_sizes(trainer: Trainer) -> np.ndarray:
    return np.bincount(trainer.pool.y[trainer.state["position"] > 0.5], minlength=trainer.pool.classes)


def _strict_classes(trainer: Trainer) -> np.ndarray:
    """The classes with many strangers, unless a group accounts for them."""
    return trainer.state["strict"] & (_group_sizes(trainer) < trainer.state["strangers"] * np.bincount(trainer.pool.y))


def _open_deficits(trainer: Trainer) -> np.ndarray:
    """Label deficits, but zero for trusted samples and for members of groups."""
    pool, state = trainer.pool, trainer.state
    return state["deficit"] * (state["position"] <= 0.5) * (pool.everything < pool.untrusted_count)


def _rejected(trainer: Trainer) -> np.ndarray:
    """In a strict class, any label that the transport does not confirm."""
    return _strict_classes(trainer)[trainer.pool.y] & (_open_deficits(trainer) > 0)


def _with_rare_groups_repeated(trainer: Trainer) -> np.ndarray:
    """A rare trigger is in too few steps to be undone in time."""
    pool = trainer.pool
    repeats = np.clip(_UNLEARNING_SHARE * len(pool.y) // np.maximum(_group_sizes(trainer), 1), 1, _MOST_REPEATS)
    return np.repeat(
        pool.everything, np.where(trainer.state["position"] >= _UNLEARN_FROM, repeats[pool.y], 1).astype(int)
    )


def _findings(trainer: Trainer, rules: Evidence) -> list[Finding]:
    pool, state, findings = trainer.pool, trainer.state, []
    sizes, grouped, strict = np.bincount(pool.y), _group_sizes(trainer), _strict_classes(trainer)
    for label, size in enumerate(sizes):
        if strict[label]:
            count = grouped[label] + _rejected(trainer)[pool.y == label].sum()
            evidence = (
                f"early in training {state['strangers'][label]:.0%} of its samples looked like other classes, against "
                f"{np.median(np.delete(state['strangers'], label)):.0%} in a typical class. "
                "Heavy label noise looks the same"
            )
            findings.append(Finding(label, int(count), evidence))
        elif state["in_input"][label] or _warrants_accusation(state, pool.y == label, rules):
            evidence = (
                f"{grouped[label]:,} of its {size:,} samples share "
                f"{'one fixed pattern' if state['in_input'][label] else 'a feature'} that its trusted samples lack, "
                f"and stand {state['separation'][label]:.0f} standard deviations from the rest"
            )
            findings.append(Finding(label, int(grouped[label]), evidence))
    return findings


def _warrants_accusation(state: Arrays, in_class: np.ndarray, rules: Evidence) -> bool:
    """A handful of odd samples is worth unlearning, but is thin ground for an accusation."""
    members = state["position"][in_class] > 0.5
    if is_sizeable(members.sum(), len(members)):
        return True
    return members.sum() >= _FEWEST_ACCUSED and rules.mislabelled(state["early_deficit"][in_class], members)


def _class_parts(pool: Pool) -> list[tuple[int, np.ndarray]]:
    """Each class with its trusted samples. A very large class is searched in parts, to bound memory."""
    parts = []
    for label in range(pool.classes):
        own, trusted = (rows[pool.y[rows] == label] for rows in (pool.untrusted, pool.trusted))
        count = math.ceil(len(own) / _LARGEST_SEARCH)
        parts += [(label, np.concatenate([own[i::count], trusted])) for i in range(count)]
    return parts
